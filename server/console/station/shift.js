// The shift's yield at this station.
import { call, coalesced } from "../api.js";
import { bench } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html, isShown, onPress, prose, update } from "../dom.js";
import { causeOf } from "../messages.js";
import { dayAndTime, percent } from "../words.js";

const KEY = "crtbench-shift";
const HOUR = 3_600_000;
const [USUAL_HOURS, LONGEST_HOURS] = [8, 12];

/** A shift that nobody has ended must not go on for days. */
function period() {
  const began = Number(localStorage.getItem(KEY));
  const age = bench.now - began;
  if (age > -HOUR && age < LONGEST_HOURS * HOUR) return [began, `Since ${dayAndTime(began)}`];
  return [bench.now - USUAL_HOURS * HOUR, `Last ${USUAL_HOURS} hours`];
}

export const showShift = coalesced(async () => {
  if (!bench.isLive || !isShown(byId("shift"))) return;
  const [since, title] = period();
  const filter = { since: new Date(since).toISOString(), own_log_only: true };
  try {
    const { total = {}, caveats } = await call("ResultService/GetYield", { filter });
    const { units = 0, passed = 0, station_faults = 0, aborts = 0 } = total;
    const figure = (value, name) => html("span", {}, html("b", {}, `${value}`), ` ${name}`);
    update(
      byId("shift"),
      html("span", {}, `${title}:`),
      figure(passed, "passed"),
      figure(units - passed, "failed"),
      figure(Number(station_faults) + Number(aborts), "not judged"),
      figure(percent(total.first_pass_yield), "first time"),
      caveats.map((text) => html("small", {}, prose(text))),
    );
  } catch (error) {
    update(byId("shift"), `The yield could not be read: ${causeOf(error)}.`);
  }
}, 1000);

onPress(byId("shift-new"), async () => {
  const text = "The counts on this page start again from now. No record is changed.";
  if (!(await ask("Begin a new shift?", text, "Begin", { label: false }))) return;
  localStorage.setItem(KEY, bench.now);
  showShift();
});
setInterval(showShift, 60_000);
