// Messages as text for people.

/** "DEVICE_STATE_RUNNING" without its first two words is "running". */
export function short(name, words = 2) {
  return name.split("_").slice(words).join(" ").toLowerCase();
}

/** Whether a status flag means that protection has fired. */
export function isAlarm(flag) {
  return /alarm|overload/.test(flag);
}

export function hex(base64) {
  const digits = (letter) => letter.charCodeAt(0).toString(16).padStart(2, "0");
  return [...atob(base64)].map(digits).join(" ");
}

export function holder({ caller, label }) {
  return label ? `${caller} (${label})` : caller;
}

export function bytes({ writes }) {
  if (writes.length > 4) return `${writes.length} writes`;
  const mark = ({ outcome }) => (outcome === "WRITE_OUTCOME_ACKED" ? "" : ` (${short(outcome)})`);
  return writes.map((write) => hex(write.bytes) + mark(write)).join(", ");
}

/** What a record did, and why. */
export function story(record) {
  const real = record.changes.filter((change) => change.old !== change.new);
  const shown = record.changes.length > 4 ? real : record.changes;
  const change = (each) => `${each.field} ${each.old ?? "?"} → ${each.new}`;
  const changes = shown.length > 4 ? `${shown.length} fields` : shown.map(change).join(", ");
  const details = Object.entries(record.details).filter(([key]) => key !== "source");
  const values = record.measurements.map(({ name, value }) => `${name} ${+value.toPrecision(4)}`);
  const parts = [changes, values.join(", "), ...details.map((pair) => pair.join(" "))];
  return [...parts, record.reason, record.error].filter(Boolean).join("; ");
}
