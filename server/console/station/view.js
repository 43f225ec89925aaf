// The Station view: choose a model, scan a serial, and follow the run.
import { call, coalesced } from "../api.js";
import { bench, listModels, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html, isShown, offer, onPress, onSubmit, prose, update } from "../dom.js";
import { complain, dismissWarnings, say } from "../messages.js";
import { focusQuestion } from "../question.js";
import { printReport } from "../report.js";
import { showProgress } from "./progress.js";
import { isUnderWay, run, start, watch } from "./run.js";
import { showShift } from "./shift.js";

const KEY = "crtbench-model";
const [list, box] = [byId("run-model"), byId("run-serial")];

/** The wrong model could harm a set, so one is chosen for the operator only if it is the only one. */
function showModels() {
  const usable = bench.models.filter(({ obstacle }) => !obstacle);
  const wanted = localStorage.getItem(KEY) ?? (usable.length === 1 ? usable[0].name : "");
  offer(list, [["", "Choose…"], ...bench.models.map(({ name }) => [name])], wanted);
  const model = bench.models.find(({ name }) => name === list.value);
  const advice = !bench.models.length
    ? "This station has no model yet. An engineer stores one with `crtbench model import`."
    : !model
      ? "Choose a model, or scan its name."
      : model.obstacle
        ? `This station cannot run ${model.name}: ${model.obstacle}.`
        : "Connect the set, give it power, and scan its serial number.";
  update(byId("run-idle"), prose(advice));
}

function choose(name) {
  localStorage.setItem(KEY, name);
  showModels();
  box.focus();
}

/** Somebody else's run is only offered, since this page may have a set of its own to take. */
const showOthers = coalesced(async () => {
  if (!bench.isLive || !isShown(byId("run-others"))) return;
  const { runs } = await call("RunService/ListRuns").catch(() => ({ runs: [] }));
  const button = (other) =>
    html("button", { onclick: () => watch(other) }, `Watch ${other.serial} (run ${other.id})`);
  const isBusy = isUnderWay() && run.isOwn;
  update(byId("run-others"), !isBusy && runs.filter(({ id }) => id !== run?.id).map(button));
}, 500);

function showRun() {
  const isBusy = isUnderWay() && run.isOwn;
  const wasBusy = byId("run-scan").hidden;
  byId("run-scan").hidden = isBusy;
  byId("run-title").hidden = !isUnderWay();
  byId("run-abort").hidden = !(isUnderWay() && run.id);
  byId("run-print").hidden = !run?.result;
  const through = run?.about && ` through ${run.about.model}@${run.about.version}`;
  update(byId("run-title"), run?.serial, through);
  showProgress();
  if (wasBusy && !isBusy) box.focus();
  if (run?.result) showShift();
}

/** Enter and the scanner must work without a touch, whatever was touched last. */
function awaitInput() {
  if (!(run?.question && focusQuestion(byId("run-question")))) box.focus({ preventScroll: true });
}

function open() {
  if (!isShown(byId("station-view"))) return;
  showModels();
  showRun();
  showShift();
  showOthers();
  awaitInput();
  listModels().then((models) => {
    bench.models = models;
    showModels();
  }, complain);
}

onSubmit(byId("run-scan"), () => {
  const text = box.value;
  box.value = "";
  if (!text.trim()) return;
  if (bench.models.some(({ name }) => name === text.trim())) {
    choose(text.trim());
    return say(`The model is now ${list.value}.`);
  }
  say("");
  dismissWarnings();
  const refusal = !list.value && "Choose a model or scan its name, and then scan the serial again.";
  start({ name: list.value, refusal }, text);
});
list.onchange = () => choose(list.value);
onPress(byId("run-abort"), async () => {
  const { id, serial } = run;
  const text = "The set is stopped, and the unit is not judged.";
  const answer = await ask(`Abort the run of ${serial}?`, text, "Abort");
  if (answer) call("RunService/AbortRun", { id, reason: answer.reason }).catch(complain);
});
onPress(byId("run-print"), () => printReport(run.serial).then(() => box.focus()));

byId("station-view").addEventListener("click", ({ target }) => {
  if (!target.closest("button, label, input, select")) awaitInput();
});

// The status stream does not tell of a run's end.
setInterval(showOthers, 5000);
on("run", showRun);
on("page", open);
on("select", open);
on("change", (record) => {
  if (record?.action === "unit_end") showShift();
  if (/^(unit|lease)_/.test(record?.action)) showOthers();
});
