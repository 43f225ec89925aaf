// What has been adjusted on the chosen device since it was given its starting values.
//
// It is read from the log, so it survives a reload and includes what other clients did.
import { bench, emit, on } from "../bench.js";
import { recordsSince } from "./records.js";

// After these, nothing earlier can be undone.
const FRESH_STARTS = ["initialize", "unit_restore", "unit_begin", "load_mode", "select_mode"];
// An alignment's beginning changes nothing, but parts its steps from the last one's.
const ADJUSTMENTS = ["set", "align", "align_begin"];

// The records of the adjustments that have not been undone, oldest first.
let standing = [];
// What stood before each undo, since the log's page can undo an undo.
let beforeUndos = [];
// Whether the records reach back to the starting values.
let isWhole = false;
// The records that come while the log is being read.
let arriving;
let newest = 0;

function take(record) {
  // A record can come both from the log and from the status stream.
  if (record.result !== "REQUEST_RESULT_OK" || Number(record.seq) <= newest) return;
  newest = Number(record.seq);
  if (FRESH_STARTS.includes(record.action)) [standing, beforeUndos, isWhole] = [[], [], true];
  else if (record.action === "undo") {
    const to = Number(record.details.to);
    beforeUndos.push({ seq: newest, standing });
    standing = beforeUndos.find(({ seq }) => seq > to).standing.filter(({ seq }) => seq <= to);
  } else if (ADJUSTMENTS.includes(record.action)) standing.push(record);
}

async function load(device) {
  const own = [];
  arriving = own;
  // A lost connection has its own alarm, and everything is read again after it.
  const records = await recordsSince(device, (record) =>
    FRESH_STARTS.includes(record.action),
  ).catch(() => []);
  if (arriving !== own) return;
  arriving = undefined;
  [...records, ...own].forEach(take);
  emit("history");
}

/** The first old code and the last new one of each field that these records changed. */
function sum(records) {
  const changes = new Map();
  for (const { field, old, new: to } of records.flatMap((record) => record.changes)) {
    changes.set(field, { field, from: changes.get(field)?.from ?? old, to });
  }
  return [...changes.values()].filter(({ from, to }) => from !== to);
}

/** The starting code of each field that now has another. Applying a profile gives new ones. */
export function startingCodes() {
  const applied = standing.findLastIndex(({ details }) => details.profile);
  const changes = isWhole || applied >= 0 ? sum(standing.slice(applied + 1)) : [];
  return Object.fromEntries(changes.map(({ field, from }) => [field, from]));
}

/** Whether two neighbouring records are parts of one drag, or of one alignment. */
function isSameStep(one, other) {
  if (one.action !== other.action || one.details.profile || other.details.profile) return false;
  const fields = ({ changes }) => changes.map(({ field }) => field).join();
  return one.action === "align" || fields(one) === fields(other);
}

/** The last step that changed anything: its first record's `seq`, and its `changes`. */
export function lastStep() {
  for (let end = standing.length, begin = end - 1; begin >= 0; begin -= 1) {
    if (begin > 0 && isSameStep(standing[begin - 1], standing[begin])) continue;
    const changes = sum(standing.slice(begin, end));
    if (changes.length) return { seq: Number(standing[begin].seq), changes };
    end = begin;
  }
}

on("select", () => {
  [standing, beforeUndos, isWhole, newest] = [[], [], false, 0];
  emit("history");
  load(bench.selected);
});
on("change", (record) => {
  if (record?.device !== bench.selected) return;
  if (arriving) return arriving.push(record);
  take(record);
  emit("history");
});
