// What the panels of the Results view share: the filter, and how each is filled.
import { coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { byId, cautions, isShown, update } from "../dom.js";
import { causeOf } from "../messages.js";

const HOUR = 3_600_000;
const form = byId("results-filter");
const loaders = [];

/** `hours` is 0 for all time. */
export function choices() {
  const { model, hours, station } = Object.fromEntries(new FormData(form));
  return { model: model ?? "", hours: Number(hours), station: station ?? "" };
}

/** As ResultService takes it. */
export function filter() {
  const { model, hours, station } = choices();
  const since = hours ? new Date(bench.now - hours * HOUR).toISOString() : undefined;
  return { ...(model === "-" ? { by_hand: true } : { model }), station, since };
}

/** Keeps the element `id` filled with what `content` gives, or with why it failed. `content` is told the width. */
export function panel(id, content) {
  const load = coalesced(async () => {
    if (!bench.isLive || !isShown(byId(id))) return;
    update(
      byId(id),
      await content(byId(id).parentElement.clientWidth).catch((error) =>
        cautions([causeOf(error)]),
      ),
    );
  }, 200);
  loaders.push(load);
  return load;
}

function loadAll() {
  for (const load of loaders) load();
}

form.onchange = loadAll;
byId("results-refresh").onclick = loadAll;
addEventListener("resize", coalesced(loadAll, 1000));
on("page", loadAll);
on("select", loadAll);
on("change", (record) => record?.action === "unit_end" && loadAll());
