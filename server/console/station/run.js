// The run that this page has started or is watching. It is found again after a reload or an outage.
import { operate } from "../actions.js";
import { call, keep, pause, Refusal } from "../api.js";
import { bench, emit, on } from "../bench.js";

const KEY = "crtbench-run";
// Time for a Pi to reload the page. With no page, the set stays on for this long.
const GRACE = "15s";

/**
 * `serial` is what was scanned, and `about` is the run as the server gives it. `refusal` says why
 * there is none, and `result` comes at its end. `isOwn` is false for somebody else's run.
 * `unanswered` outlasts a question that was cut short, and `given` has the last readings sent.
 */
export let run;
let connection = new AbortController();

/** A scan without a scanner's framing, which the server drops from a serial too. */
export function unframed(text) {
  const inside = text
    .replace(/^[\s\p{Cc}]+|\p{Cf}|[\s\p{Cc}]+$/gu, "")
    .replace(/^\][a-z]\d(?=.)/i, "")
    .replace(/^\*([^*]*)\*$/, "$1");
  return inside === text ? text : unframed(inside);
}

function begin(known) {
  connection.abort();
  connection = new AbortController();
  run = { steps: [], results: [], notes: [], ...known };
  const { serial, id, isOwn } = run;
  sessionStorage.setItem(KEY, JSON.stringify({ serial, id, isOwn }));
  emit("run");
  return connection.signal;
}

function take({ began, step_began, reading, note, question, question_closed, step_ended, result }) {
  // Every stream gives the run from its beginning.
  if (began) {
    const { serial, id } = began.run;
    Object.assign(run, { serial, id, about: began.run, steps: began.steps, results: [] });
    sessionStorage.setItem(KEY, JSON.stringify({ serial, id, isOwn: run.isOwn }));
  }
  if (began || step_began) {
    Object.assign(run, { current: step_began, reading: undefined, notes: [], question: undefined });
    run.unanswered = undefined;
  }
  if (reading) run.reading = reading;
  if (note) run.notes.push(note);
  if (question && !question.is_closed) Object.assign(run, { question, unanswered: question });
  if (question_closed === run.question?.id || result) run.question = undefined;
  if (step_ended) run.results.push(step_ended);
  if (step_ended || result) run.current = undefined;
  if (result) Object.assign(run, { result, about: result.run });
  emit("run");
}

function refuse(refusal) {
  Object.assign(run, { refusal, question: undefined });
  sessionStorage.removeItem(KEY);
  emit("run");
}

/** A StartRun is never repeated: if the first was lost, a repeat could switch on after a Stop. */
async function findId() {
  const { runs } = await call("RunService/ListRuns");
  const isOwn = ({ serial, caller }) =>
    unframed(serial) === unframed(run.serial) && caller === bench.caller.name;
  const found = runs.find(isOwn);
  if (found) return found;
  const message = "No answer came, and no such run is under way. Look in Results, and scan again.";
  throw new Refusal({ message, reason: "NOT_FOUND" });
}

async function rejoin(signal) {
  while (!signal.aborted && !run.result) {
    try {
      const { id, serial } = run.id ? run : await findId();
      const method = run.isOwn ? "RunService/RejoinRun" : "RunService/FollowRun";
      for await (const { event } of keep(method, { id }, signal)) {
        // A station with a new log gives the same number to another run.
        if (event.began && event.began.run.serial !== serial) return forget();
        if (!signal.aborted) take(event);
      }
    } catch (error) {
      if (signal.aborted) return;
      if (error.reason === "DENIED") run.isOwn = false;
      if (error.reason === "NOT_FOUND") return run.id ? forget() : refuse(error.message);
    }
    if (!run.result) await pause(500);
  }
}

function forget() {
  connection.abort();
  run = undefined;
  sessionStorage.removeItem(KEY);
  emit("run");
}

export function isUnderWay() {
  return Boolean(run && !run.result && !run.refusal);
}

export async function start(model, serial) {
  const signal = begin({ serial, isOwn: true });
  if (model.refusal) return refuse(model.refusal);
  try {
    const request = { model: { name: model.name }, serial, grace: GRACE };
    for await (const { event } of operate("RunService/StartRun", request, signal)) take(event);
  } catch (error) {
    if (error instanceof Refusal && !run.id) return refuse(error.message);
  }
  await rejoin(signal);
}

export function watch({ id, serial }) {
  rejoin(begin({ id, serial, isOwn: false }));
}

export async function answer(question, reply) {
  const own = run;
  own.given = Object.values(reply.values ?? {});
  await call("RunService/AnswerQuestion", { run: own.id, question: question.id, ...reply });
  if (own.unanswered?.id === question.id) own.unanswered = undefined;
}

on("link", (error) => {
  const known = JSON.parse(sessionStorage.getItem(KEY));
  if (!error && !run && known) rejoin(begin(known));
});
