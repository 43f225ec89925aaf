// One measurement, unit by unit, with its spread.
import { call } from "../api.js";
import { byId, cautions, html, offer, remark } from "../dom.js";
import { figures, limitsOf, passes, rounded } from "../numbers.js";
import { count, dayAndTime, inMode, short } from "../words.js";
import { bySeries, chart } from "./chart.js";
import { filter, panel } from "./panel.js";

const list = byId("results-measurement");
let spreads = [];

function titleOf({ model, name, mode, unit }) {
  return `${model || "by hand"}: ${inMode(name, mode)}${unit && ` (${unit})`}`;
}

function summary(spread) {
  const { mean, deviation, cpk, cpk_note, out_of_limits } = spread;
  const note = cpk_note.endsWith("UNSPECIFIED") ? "" : ` (${short(cpk_note)})`;
  return [
    count(spread.count, "unit"),
    `mean ${figures(mean, 4)}`,
    deviation !== undefined && `deviation ${figures(deviation, 2)}`,
    `passes ${limitsOf(spread)}`,
    `${out_of_limits} out of limits`,
    `Cpk ${cpk?.toFixed(2) ?? "none"}${note}`,
  ];
}

const load = panel("results-readings", async (width) => {
  const spread = spreads.find((each) => titleOf(each) === list.value);
  if (!spread) return remark("Nothing was measured.");
  const { model, name, mode, unit, low, high } = spread;
  const own = filter();
  const request = { filter: { ...own, model, by_hand: !model }, name, mode };
  const { readings, left_out, caveats } = await call("ResultService/ListReadings", request);
  const point = ({ serial, station, time, measurement }) => ({
    series: `station ${station}`,
    time: Date.parse(time),
    value: measurement.value,
    isBad: !passes(measurement),
    title: `${serial}: ${rounded(measurement)} ${unit}, ${dayAndTime(time)}`,
  });
  const points = readings.filter((each) => each.measurement.unit === unit).map(point);
  const limits = [low, high].filter((limit) => limit !== undefined);
  return [
    cautions(caveats),
    html("p", {}, summary(spread).filter(Boolean).join(" · ")),
    points.length > 0 &&
      chart({ title: `${list.value}, unit by unit`, series: bySeries(points), limits, width }),
    left_out > 0 && remark(`The chart leaves out the oldest ${left_out}.`),
  ];
});

export function showMeasurements(measurements) {
  spreads = measurements;
  offer(
    list,
    spreads.map((each) => [titleOf(each)]),
  );
  list.parentElement.hidden = !spreads.length;
  load();
}

list.onchange = load;
