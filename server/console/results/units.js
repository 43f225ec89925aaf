// The list of units, newest first.
import { call } from "../api.js";
import { byId, cautions, html, onPress, prose, remark, setEnabled, table } from "../dom.js";
import { showReport } from "../report.js";
import { dayAndTime, inMode, short, verdict as verdictText } from "../words.js";
import { filter, panel } from "./panel.js";

const PAGE = 20;
const verdictList = byId("results-verdict");
// A page's token holds only for the filter that gave it, so that is kept with it.
let older;
let turnedTo;

function row({ serial, verdict, findings, deciding }) {
  const { time, station, model, version, failed_step, failed_mode, cause, has_ended } = deciding;
  const name = verdict.endsWith("UNSPECIFIED")
    ? has_ended
      ? "no verdict"
      : "on the bench"
    : short(verdict, 1);
  const text = verdictText(name, findings > 0);
  const attributes = { "aria-label": `Report of ${serial}`, onclick: () => showReport(serial) };
  return [
    serial,
    html("b", { class: text === name ? name : "marked" }, text),
    [dayAndTime(time), html("small", {}, station)],
    model ? `${model}@${version}` : "by hand",
    [failed_step && `${inMode(failed_step, failed_mode)}: `, prose(cause)],
    html("button", attributes, "Report"),
  ];
}

const load = panel("results-units", async () => {
  const request = turnedTo ?? {
    filter: filter(),
    verdict: verdictList.value || undefined,
    page_size: PAGE,
  };
  const { units, next_page_token, caveats } = await call("ResultService/ListUnits", request);
  older = next_page_token && { ...request, page_token: next_page_token };
  setEnabled(byId("results-older"), Boolean(older));
  setEnabled(byId("results-newest"), Boolean(turnedTo));
  const header = ["Serial", "Verdict", "When", "Model", "Cause", "Report"];
  return [
    cautions(caveats),
    units.length ? table(header, units.map(row)) : remark("No unit matches."),
  ];
});

function turnTo(page) {
  turnedTo = page;
  load();
}

byId("results-filter").addEventListener("change", () => turnTo(undefined));
verdictList.onchange = () => turnTo(undefined);
onPress(byId("results-newest"), () => turnTo(undefined));
onPress(byId("results-older"), () => turnTo(older));
