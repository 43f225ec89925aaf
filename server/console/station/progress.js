// A run as the operator sees it: its steps, what it is doing or asking, and its verdict.
import { bench } from "../bench.js";
import { byId, cautions, html, prose, update } from "../dom.js";
import { limitsOf, reading } from "../numbers.js";
import { focusQuestion, showQuestion } from "../question.js";
import { count, inMode, seconds, short } from "../words.js";
import { answer, run } from "./run.js";

const MARKS = { passed: "✓", failed: "✗", "station fault": "!", aborted: "–", now: "▶" };
const LONG_SERIAL = 32;
// Only FAIL says that the set is bad, so nothing else may look like it.
const VERDICTS = {
  passed: ["PASS", "pass", ""],
  failed: ["FAIL", "fail", ""],
  "station fault": [
    "STATION FAULT",
    "neither",
    "The set was not judged. Mend the cause, and scan it again.",
  ],
  aborted: ["ABORTED", "neither", "The set was not judged. Scan it again."],
};

// The run and the question whose form is on show, so that a new event spoils no half-typed answer.
let asked;

function stepItem(step) {
  const isSame = (other) => other?.step.number === step.number && other.step.mode === step.mode;
  const result = run.results.findLast(isSame);
  const state = isSame(run.current) ? "now" : result ? short(result.ending) : "not begun";
  return html(
    "li",
    { class: state.replace(" ", "-"), "aria-current": state === "now" && "step" },
    html("span", { role: "img", "aria-label": state }, MARKS[state] ?? "·"),
    inMode(step.name, step.mode),
    step.is_optional && html("small", {}, " optional"),
  );
}

function doing() {
  const note = run.notes.length > 0 && html("p", { class: "note" }, prose(run.notes.at(-1)));
  // A question needs the room, but G2's advice is what its answer waits for.
  if (run.question) return note;
  if (!run.current) return html("h2", {}, run.results.length ? "Working…" : "Starting…");
  const { step, attempt } = run.current;
  const value = (each) =>
    html("li", {}, each.name, html("b", {}, reading(each)), html("small", {}, limitsOf(each)));
  const title = inMode(step.name, step.mode) + (attempt > 1 ? `, try ${attempt}` : "");
  return [
    html(
      "h2",
      {},
      title,
      run.reading?.number > 0 && html("small", {}, ` reading ${run.reading.number}`),
    ),
    note,
    run.reading && html("ul", { class: "readings" }, run.reading.measurements.map(value)),
  ];
}

function banner(word, kind, ...lines) {
  return html("div", { class: `verdict ${kind}` }, html("strong", {}, word), lines);
}

function verdict({ run: ended, findings, stored }) {
  const [word, kind, advice] = VERDICTS[short(ended.ending)] ?? VERDICTS.aborted;
  const isMarked = kind === "pass" && findings.length > 0;
  const step =
    ended.failed_step && html("b", {}, `${inMode(ended.failed_step, ended.failed_mode)}: `);
  const danger = (text) => html("p", { class: "danger" }, html("b", {}, "Warning: "), prose(text));
  const isTheCause = (text) => ended.cause && text.startsWith(ended.cause);
  const { devices = [] } = bench.models.find(({ name }) => name === ended.model) ?? {};
  const isSimulated = devices.some((name) => bench.devices.get(name)?.simulated);
  const took = [`${ended.model}@${ended.version}`, seconds(ended.duration)].filter(Boolean);
  return [
    ended.stop_failed && danger("the set may still be running. Switch it off by hand."),
    banner(
      word,
      isMarked ? "marked" : kind,
      html(
        "p",
        { class: ended.serial.length > LONG_SERIAL && "long" },
        ended.serial,
        isMarked && ` WITH ${count(findings.length, "finding").toUpperCase()}`,
      ),
    ),
    ended.warnings.map(danger),
    ended.cause && html("p", { class: "cause" }, step, prose(ended.cause)),
    advice && html("p", {}, advice),
    cautions(findings.map(({ text }) => text).filter((text) => !isTheCause(text))),
    html(
      "p",
      { class: "remark" },
      [isSimulated && "Simulated", took.join(" in "), ...stored.map(({ text }) => text)]
        .filter(Boolean)
        .join(" · "),
    ),
  ];
}

function outcome() {
  if (run?.result) return verdict(run.result);
  if (!run?.refusal) return [];
  return [
    banner("NOT STARTED", "neither", html("p", {}, run.serial)),
    html("p", { class: "cause" }, prose(run.refusal)),
  ];
}

function showAsked() {
  const question = run?.question;
  const place = byId("run-question");
  const wasHidden = place.hidden;
  place.hidden = !question;
  if (!question) return;
  // A stream that is joined again hides the question for a moment, which costs it the focus.
  if (asked === `${run.id}/${question.id}`) return wasHidden && focusQuestion(place);
  asked = `${run.id}/${question.id}`;
  showQuestion(place, { ...question, serial: run.serial }, (reply) => answer(question, reply));
}

export function showProgress() {
  const isOver = Boolean(run?.result || run?.refusal);
  byId("run-idle").hidden = Boolean(run);
  update(byId("run-steps"), run?.steps.map(stepItem));
  byId("run-steps").hidden = !run?.steps.length;
  update(byId("run-doing"), Boolean(run) && !isOver && doing());
  update(byId("run-verdict"), outcome());
  showAsked();
  const list = byId("run-steps");
  const place = list.querySelector(".now, .failed:not(:has(~ .passed)), .station-fault, .aborted");
  if (place) list.scrollTop = place.offsetTop - list.clientHeight / 2;
}
