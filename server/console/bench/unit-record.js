// The Unit page: what speaks against a pass, the measurements, and the report.
import { write } from "../actions.js";
import { call, coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, cautions, html, onPress, onSubmit, setEnabled, table, update } from "../dom.js";
import { causeOf, say } from "../messages.js";
import { limitsOf, reading, readNumber } from "../numbers.js";
import { showReport } from "../report.js";
import { count, findingsOf, inMode, verdict } from "../words.js";
import { findingsIn } from "./unit.js";

// A report takes a pass over the unit's records, so a slider's Sets ask for none unless they fail.
const NEVER_FINDINGS = ["set", "align", "align_reading"];
const form = byId("measure");
// The unit whose record is on show. It stays after its verdict, so that its report can be printed.
let shown;

function showRecord(serial, title, findings) {
  shown = serial;
  update(byId("unit-record"), title && html("b", {}, title), cautions(findings));
  setEnabled(byId("unit-report"), Boolean(serial));
}

function showCount(text, isBad) {
  byId("unit-findings").textContent = text;
  byId("unit-findings").classList.toggle("caution", isBad);
}

function showMeasurements(measurements) {
  const row = ({ measurement, mode, outdated }) => [
    inMode(measurement.name, mode),
    [reading(measurement), outdated && html("small", {}, "not taken with these values")],
    limitsOf(measurement),
  ];
  const header = ["Measurement", "Value", "Passes"];
  update(byId("measurements"), measurements.length > 0 && table(header, measurements.map(row)));
}

const load = coalesced(async () => {
  const serial = bench.device.unit;
  if (!serial) return;
  const report = await call("UnitService/Report", { serial }).catch((error) => ({ error }));
  if (serial !== bench.device.unit) return;
  if (report.error) {
    showCount("Findings unknown", true);
    return showRecord(serial, "The findings could not be read.", [causeOf(report.error)]);
  }
  const findings = findingsIn(report);
  showCount(
    findings.length ? count(findings.length, "finding") : "No findings",
    findings.length > 0,
  );
  showRecord(serial, findings.length > 0 && "Against a pass so far:", findings);
  showMeasurements(report.measurements);
}, 500);

/** Gives the measurement in the form, or says what is wrong with it. */
function readForm() {
  const { name, unit, ...typed } = Object.fromEntries(new FormData(form));
  const measurement = { name: name.trim(), unit: unit.trim() };
  for (const [key, text] of Object.entries(typed)) {
    if (key !== "value" && !text.trim()) continue;
    const { value, cause } = readNumber(text);
    if (cause) {
      form.elements[key].select();
      return say(`${form.elements[key].labels[0].textContent.trim()}: ${cause}.`, true);
    }
    measurement[key] = value;
  }
  return measurement;
}

on("select", () => {
  showRecord(undefined, "", []);
  showCount("Findings…", false);
  showMeasurements([]);
  load();
});
on("page", load);
on("change", (record) => {
  const { unit } = bench.device;
  byId("unit-none").hidden = Boolean(unit);
  form.hidden = !unit;
  setEnabled(byId("unit-restore"), Boolean(unit));
  if (!record?.unit) return;
  const isDone = record.result === "REQUEST_RESULT_OK";
  if (record.action === "unit_end" && isDone && record.device === bench.selected) {
    const findings = findingsOf(record);
    const name = verdict(record.details.verdict ?? "no verdict", findings.length > 0);
    showRecord(record.unit, `${record.unit}: ${name}`, findings);
    showCount("Findings…", false);
  } else if (record.unit === unit && !(isDone && NEVER_FINDINGS.includes(record.action))) load();
});

onSubmit(form, async () => {
  const measurement = readForm();
  const request = { serial: bench.device.unit, measurements: [measurement] };
  if (!measurement || !(await write("UnitService/Measure", request))) return;
  form.elements.value.value = "";
  form.elements.value.focus();
  // The limits stay for a second try at the same measurement, and must not pass for another's.
  form.elements.name.oninput = () => {
    for (const key of ["unit", "low", "high"]) form.elements[key].value = "";
    form.elements.name.oninput = null;
  };
});
onPress(byId("unit-report"), () => showReport(shown));
onPress(byId("unit-restore"), async () => {
  const { name: device, unit: serial } = bench.device;
  const text =
    "Every control gets the unit's last value, guarded ones too. The outputs are switched off.";
  const answer = await ask(`Restore unit ${serial} on ${device}?`, text, "Restore");
  if (answer) write("UnitService/Restore", { serial, device }, answer.reason);
});
