// The Results view: the yield, and the steps at which units fail.
import { call } from "../api.js";
import { bench } from "../bench.js";
import { byId, cautions, html, offer, remark, table, update } from "../dom.js";
import { inMode, percent, seconds, short } from "../words.js";
import "./controls.js";
import { showMeasurements } from "./measurements.js";
import { filter, panel } from "./panel.js";
import "./units.js";

// Those that have had results, which may since have been retired or be another station's.
const modelsSeen = new Set();

function showFilter(models, stations) {
  for (const { model } of models) modelsSeen.add(model);
  for (const { name } of bench.models) modelsSeen.add(name.replace(/^line\//, ""));
  const names = [...modelsSeen].filter(Boolean).sort();
  offer(byId("results-model"), [
    ["", "every model"],
    ...names.map((name) => [name]),
    ["-", "by hand"],
  ]);
  const everywhere = ["", stations.length ? "the whole line" : `station ${bench.station}`];
  offer(byId("results-station"), [
    everywhere,
    ...stations.map(({ name }) => [name, `station ${name}`]),
  ]);
}

function tiles({
  units = 0,
  passed = 0,
  passed_with_findings = 0,
  station_faults = 0,
  aborts = 0,
  ...rest
}) {
  const tile = (name, value, note) =>
    html("li", {}, name, html("b", {}, `${value}`), note && html("small", {}, note));
  return html(
    "ul",
    { class: "tiles" },
    tile("Units judged", units, `${passed} passed, ${passed_with_findings} with findings`),
    tile(
      "First-pass yield",
      percent(rest.first_pass_yield),
      `${rest.passed_first_time ?? 0} of ${rest.new_units ?? 0} new units`,
    ),
    tile("Final yield", percent(rest.final_yield), `${units - passed} failed in the end`),
    tile("Station faults", station_faults, `${aborts} aborted`),
    tile("Cycle time", seconds(rest.cycle_time?.median) || "–", "median of the passes"),
  );
}

function byModel(models) {
  const row = ({ model, units, first_pass_yield, final_yield, cycle_time }) => [
    model || "by hand",
    units,
    percent(first_pass_yield),
    percent(final_yield),
    seconds(cycle_time?.median),
  ];
  return (
    models.length > 1 &&
    table(["Model", "Units", "First pass", "Final", "Cycle time"], models.map(row))
  );
}

function steps(title, counts) {
  const max = Math.max(...counts.map(({ count }) => count));
  const row = ({ model, step, mode, finding, count }) => {
    const kind = finding.endsWith("UNSPECIFIED") ? "no step" : short(finding);
    const name = step ? inMode(step, mode) : kind;
    return [
      model || "by hand",
      name,
      [html("meter", { value: count, max, "aria-label": name }), ` ${count}`],
    ];
  };
  return counts.length > 0 && table(["Model", title, "Count"], counts.map(row));
}

panel("results-yield", async () => {
  // What was shown for the last filter must not stay if this one fails.
  const failed = (error) => {
    update(byId("results-failures"));
    showMeasurements([]);
    throw error;
  };
  const reply = await call("ResultService/GetYield", { filter: filter() }).catch(failed);
  const { total = {}, models, failures, station_faults, measurements, caveats, is_of_line } = reply;
  showFilter(models, is_of_line ? (await call("LineService/ListStations")).stations : []);
  update(
    byId("results-failures"),
    steps("Failed at", failures) || remark("No unit failed."),
    steps("Station's fault at", station_faults),
  );
  showMeasurements(measurements);
  return [cautions(caveats), tiles(total), byModel(models)];
});
