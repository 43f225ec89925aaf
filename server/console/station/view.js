// The Station view: choose a model, scan a serial, and follow the run.
import { call, coalesced } from "../api.js";
import { bench, on, readModels } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html, isShown, offer, onPress, onSubmit, prose, update } from "../dom.js";
import { complain, dismissWarnings, say } from "../messages.js";
import { readNumber } from "../numbers.js";
import { focusQuestion, isYesOrNo } from "../question.js";
import { printReport } from "../report.js";
import { showProgress } from "./progress.js";
import { isUnderWay, run, start, unframed, watch } from "./run.js";
import { showShift } from "./shift.js";

const KEY = "crtbench-model";
const [list, box] = [byId("run-model"), byId("run-serial")];
// The last entry, if it was refused for looking like a reading.
let doubted;

/** The wrong model could harm a set, so one is chosen for the operator only if it is the only one. */
function showModels() {
  const usable = bench.models.filter(({ obstacle }) => !obstacle);
  const usual = localStorage.getItem(KEY) ?? (usable.length === 1 ? usable[0].name : "");
  // Once a window has a model, neither another window nor a change in the list gives it another.
  const wanted = sessionStorage.getItem(KEY) ?? usual;
  if (wanted) sessionStorage.setItem(KEY, wanted);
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
  for (const storage of [localStorage, sessionStorage]) storage.setItem(KEY, name);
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
  if (!isShown(byId("station-view"))) return;
  if (!(run?.question && focusQuestion(byId("run-question")))) box.focus({ preventScroll: true });
}

function open() {
  if (!isShown(byId("station-view"))) return;
  showModels();
  showRun();
  showShift();
  showOthers();
  awaitInput();
  readModels().then(showModels, complain);
}

/** A new model's name must be known before it is scanned, or it would be taken for a serial. */
const refreshModels = coalesced(async () => {
  // A lost connection has its own alarm.
  if (bench.isLive && isShown(list)) await readModels().then(showModels, () => {});
});

/** Gives whether the text names a model. A bar code may be in capitals, and lack the `line/`. */
function takeAsModel(text) {
  const plain = (name) => name.toLowerCase().replace(/^line\//, "");
  const alike = [...bench.modelNames].filter((name) => plain(name) === plain(text));
  if (!alike.length) return false;
  const meant = alike.includes(text) ? [text] : alike;
  const isClear = meant.length === 1 && bench.models.some(({ name }) => name === meant[0]);
  // The last model must not stay chosen for a set that is of another.
  choose(isClear ? meant[0] : "");
  if (isClear) say(`The model is now ${list.value}.`);
  else say(`“${text}” names a retired model, or more than one. Choose from the list.`, true);
  return true;
}

/** An answer that comes after its run has ended, as after a Stop, must not switch the set on again. */
function refuseAsAnswer(text) {
  const { value, cause } = readNumber(text);
  const isAwaited = run?.unanswered?.quantities.length > 0 || run?.given?.includes(value);
  const isReading = !cause && isAwaited && text !== run.serial && text !== doubted;
  doubted = isReading ? text : undefined;
  if (!isReading && !isYesOrNo(text)) return false;
  const advice = isReading ? " If it is a serial, scan it again." : "";
  say(`“${text}” looks like an answer, so no run was started.${advice}`, true);
  return true;
}

onSubmit(byId("run-scan"), () => {
  const text = box.value;
  box.value = "";
  if (!text.trim() || takeAsModel(unframed(text)) || refuseAsAnswer(unframed(text))) return;
  say("");
  dismissWarnings();
  const refusal = !list.value && "Choose a model or scan its name, and then scan the serial again.";
  start({ name: list.value, refusal }, text);
});
list.onchange = () => choose(list.value);
onPress(byId("run-abort"), async () => {
  const { id, serial } = run;
  const text = "The set is stopped, and the unit is not judged.";
  const answer = await ask(`Abort the run of ${serial}?`, text, "Abort", { holds: isUnderWay });
  if (answer) call("RunService/AbortRun", { id, reason: answer.reason }).catch(complain);
});
onPress(byId("run-print"), () => printReport(run.serial).then(() => box.focus()));

document.addEventListener("click", ({ target }) => {
  if (!target.closest("button:not(#dismiss), label, input, select, dialog")) awaitInput();
});
byId("question").addEventListener("close", awaitInput);

// The status stream does not tell of a run's end.
setInterval(showOthers, 5000);
setInterval(refreshModels, 5000);
on("run", showRun);
on("page", open);
on("select", open);
on("change", (record) => {
  if (record?.action === "unit_end") showShift();
  if (/^(unit|lease)_/.test(record?.action)) showOthers();
});
