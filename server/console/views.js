// Which view is shown. The address says so: #/station, #/results, or #DEVICE for the bench.
import { bench, emit, on, select } from "./bench.js";
import { byId } from "./dom.js";
import { say } from "./messages.js";

const buttons = [...byId("views").children];
let current;

function writeAddress() {
  if (!current) return;
  const place = current === "bench" ? encodeURIComponent(bench.selected) : `/${current}`;
  history.replaceState(null, "", `#${place}`);
}

/** A report lies over the view from which it was opened, so it leaves the address alone. */
export function showView(name = current) {
  if (name !== "report") current = name;
  for (const view of document.querySelector("main").children) {
    view.hidden = view.id !== `${name}-view`;
  }
  for (const button of buttons) button.ariaCurrent = button.value === current ? "page" : null;
  document.body.dataset.view = name;
  say("");
  writeAddress();
  emit("page");
}

function readAddress() {
  const place = location.hash.slice(1);
  const named = buttons.find(({ value }) => place === `/${value}`)?.value;
  const device = [...bench.devices.keys()].find((name) => encodeURIComponent(name) === place);
  const canRun = bench.models.some(({ obstacle }) => !obstacle);
  if (device) select(device);
  showView(named ?? (device || !canRun ? "bench" : "station"));
}

for (const button of buttons) button.onclick = () => current && showView(button.value);
addEventListener("hashchange", () => current && readAddress());
on("link", (error) => error || current || readAddress());
on("select", writeAddress);
