// Browsing the audit log, and undoing.
import { write } from "../actions.js";
import { call, coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { ask } from "../dialog.js";
import {
  byId,
  html,
  isShown,
  onPress,
  onSubmit,
  prose,
  remark,
  setEnabled,
  table,
} from "../dom.js";
import { complain } from "../messages.js";
import { bytes, short, story } from "../words.js";

const PAGE = 40;
const UNDOABLE = ["set", "undo", "align", "unit_restore"];

let pageToken = "";
let nextToken = "";

async function undo({ device, seq }) {
  const text = `${device} goes back to its values before record ${seq}, guarded ones too. Later changes are undone as well.`;
  const answer = await ask(`Undo from record ${seq}?`, text, "Undo");
  if (answer) write("DeviceService/Undo", { device, seq: Number(seq) - 1 }, answer.reason);
}

function row(record) {
  const result = short(record.result);
  const attributes = { "data-seq": record.seq, "aria-label": `Undo from record ${record.seq}` };
  const button = html("button", { ...attributes, onclick: () => undo(record) }, "Undo");
  const who = [record.caller, record.unit && `unit ${record.unit}`].filter(Boolean).join(" · ");
  return [
    record.seq,
    html("time", { datetime: record.time, title: record.time }, record.time.slice(11, 19)),
    [html("b", {}, `${record.device} ${record.action}`), html("small", {}, who)],
    [result !== "ok" && html("mark", {}, result), prose(story(record))],
    html("code", {}, bytes(record)),
    result === "ok" && UNDOABLE.includes(record.action) && button,
  ];
}

const load = coalesced(async () => {
  if (!isShown(byId("log"))) return;
  const { everywhere, ...filter } = Object.fromEntries(new FormData(byId("log-filter")));
  filter.device = everywhere ? "" : bench.selected;
  const request = { filter, newest_first: true, page_size: PAGE, page_token: pageToken };
  const page = await call("AuditService/ListRecords", request).catch(complain);
  if (!page) return;
  nextToken = page.next_page_token;
  const focused = document.activeElement.dataset.seq;
  const header = ["Record", "UTC", "Request", "What", "Bytes", "Undo"];
  const nothing = remark("No record matches.");
  byId("records").replaceChildren(
    page.records.length ? table(header, page.records.map(row)) : nothing,
  );
  if (focused) byId("records").querySelector(`[data-seq="${focused}"]`)?.focus();
  setEnabled(byId("log-older"), nextToken !== "");
}, 300);

function turnTo(token) {
  pageToken = token;
  load();
}

on("select", () => turnTo(""));
on("page", () => turnTo(""));
on("change", (record) => record && !pageToken && load());
onSubmit(byId("log-filter"), () => turnTo(""));
onPress(byId("log-newest"), () => turnTo(""));
onPress(byId("log-older"), () => turnTo(nextToken));
