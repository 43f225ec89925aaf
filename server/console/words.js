// Messages as text for people.
import { decode } from "./files.js";

/** "DEVICE_STATE_RUNNING" without its first two words is "running". */
export function short(name, words = 2) {
  return name.split("_").slice(words).join(" ").toLowerCase();
}

/** Whether a status flag means that protection has fired. */
export function isAlarm(flag) {
  return /alarm|overload/.test(flag);
}

export function hexDigits(number, width = 2) {
  return number.toString(16).toUpperCase().padStart(width, "0");
}

function hex(base64) {
  return [...decode(base64)].map((byte) => hexDigits(byte).toLowerCase()).join(" ");
}

/** Such as "1 finding" or "3 findings". */
export function count(number, noun) {
  return `${number} ${noun}${Number(number) === 1 ? "" : "s"}`;
}

export function percent(share) {
  return share === undefined ? "–" : `${(100 * share).toFixed(1)} %`;
}

/** A protobuf duration, such as "8.612s". */
export function seconds(duration) {
  return duration ? `${Number.parseFloat(duration).toFixed(1)} s` : "";
}

/** In the browser's time zone. */
export function dayAndTime(time) {
  const parts = { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" };
  return new Date(time).toLocaleString("en-GB", parts);
}

/** A step of a run, or a measurement, in its video mode if it has one. */
export function inMode(name, mode) {
  return mode ? `${name} in ${mode}` : name;
}

export function holder({ caller, label }) {
  return label ? `${caller} (${label})` : caller;
}

export function bytes({ writes }) {
  if (writes.length > 4) return `${writes.length} writes`;
  const mark = ({ outcome }) => (outcome === "WRITE_OUTCOME_ACKED" ? "" : ` (${short(outcome)})`);
  return writes.map((write) => hex(write.bytes) + mark(write)).join(", ");
}

/** What spoke against a pass, if the record is the end of a unit's visit. */
export function findingsOf({ details }) {
  return (details.findings ?? "").split("\n").filter(Boolean);
}

/** A pass never appears without saying that it has findings. */
export function verdict(name, hasFindings) {
  return name === "pass" && hasFindings ? "pass WITH FINDINGS" : name;
}

/** What a record did, and why. */
export function story(record) {
  const real = record.changes.filter((change) => change.old !== change.new);
  const shown = record.changes.length > 4 ? real : record.changes;
  const change = (each) => `${each.field} ${each.old ?? "?"} → ${each.new}`;
  const changes = shown.length > 4 ? `${shown.length} fields` : shown.map(change).join(", ");
  const findings = findingsOf(record);
  const detail = ([key, value]) =>
    `${key} ${key === "verdict" ? verdict(value, findings.length > 0) : value}`;
  const bulky = ["address", "before", "bits", "golden", "map_text", "read_length", "values"];
  const isShown = ([key]) => !["source", "carried", "findings", ...bulky].includes(key);
  const details = Object.entries(record.details).sort().filter(isShown).map(detail);
  const values = record.measurements.map(({ name }, at) => `${name} ${record.rounded_values[at]}`);
  const parts = [changes, values.join(", "), ...details, ...findings];
  return [...parts, record.reason, record.error].filter(Boolean).join("; ");
}
