// The foot of the page: warnings, help, and what came of the last request.
import { Refusal } from "./api.js";
import { bench, on } from "./bench.js";
import { byId, html, prose, show, update } from "./dom.js";

// By device, or by "" for the station.
const warnings = new Map();

export function say(text, isBad = false) {
  show(byId("message"), prose(text));
  byId("message").classList.toggle("bad", isBad);
}

/** Fills the line of help, above the message. */
export function explain(name, text) {
  show(byId("help"), html("b", {}, name), prose(text));
}

export function causeOf(error) {
  if (error instanceof Refusal) return error.message;
  // A fault in the page itself must not pass for the server's.
  if (!(error instanceof DOMException || /fetch|network|load failed/i.test(error))) {
    reportError(error);
  }
  return "the server did not answer";
}

export function complain(error) {
  say(causeOf(error), true);
}

/** The newest comes first, since the oldest may have to be scrolled to. */
function showWarnings() {
  const all = [...warnings].sort(([, one], [, other]) => other.seq - one.seq);
  const line = (note) => {
    const devices = all.filter(([device, each]) => device && each.note === note);
    const title = ["Warning", ...devices.map(([device]) => device)].join(", ");
    return html("p", {}, html("b", {}, `${title}: `), prose(note));
  };
  update(byId("warnings"), [...new Set(all.map(([, { note }]) => note))].map(line));
  byId("dismiss").hidden = !warnings.size;
}

/** Shows a receipt's note until it is dismissed, or until its device is stopped or started. */
export function warn({ note, record }) {
  if (!note) return;
  warnings.set(record.device, { note, seq: Number(record.seq), state: record.state });
  showWarnings();
}

export function dismissWarnings() {
  warnings.clear();
  showWarnings();
}

on("change", (record) => {
  const warning = warnings.get(record?.device);
  if (!warning || Number(record.seq) <= warning.seq) return;
  const { state } = bench.devices.get(record.device);
  const hasMovedOn = state !== warning.state || record.action === "start";
  // In any other state the outputs may be on or off, so the warning still holds.
  if (!hasMovedOn || !/STOPPED|RUNNING/.test(state)) return;
  warnings.delete(record.device);
  showWarnings();
});
on("page", () => show(byId("help")));
byId("dismiss").onclick = dismissWarnings;
