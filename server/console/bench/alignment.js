// Aligning the chosen device by a recipe, with the station's instruments.
import { operate, options } from "../actions.js";
import { call, keep } from "../api.js";
import { bench, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, isShown, offer, onPress, prose, setEnabled, show, update } from "../dom.js";
import { decode, encode, onFile } from "../files.js";
import { causeOf, complain, say } from "../messages.js";
import { showQuestion } from "../question.js";
import { inMode, short } from "../words.js";
import { DANGER, fullName, isGuarded } from "./fields.js";
import "./alignment-plot.js";

const [recipeList, meterList, generatorList] = ["recipe", "meter", "generator"].map((name) =>
  byId(`align-${name}`),
);
let builtIn = [];
// The recipe that the user has opened, and the device that it is for.
let opened;
let instruments;
// The alignment that this page is running: its `device`, and its `link`, which hangs up.
let running;

function recipes() {
  return opened?.device === bench.selected ? [...builtIn, opened] : builtIn;
}

function chosenRecipe() {
  return recipes().find(({ name }) => name === recipeList.value);
}

function showChoices(wanted) {
  if (!instruments) return;
  const { simulated, state } = bench.device;
  const usable = instruments.filter(({ kind }) => simulated || kind !== "sim");
  const choices = (isGenerator) =>
    usable
      .filter(({ is_generator }) => is_generator === isGenerator)
      .map(({ name, kind }) => [name, `${name} (${kind})`]);
  const fallback = [["", simulated ? "the simulated tube" : "none is configured"]];
  offer(
    recipeList,
    recipes().map(({ name }) => [name]),
    wanted,
  );
  offer(meterList, choices(false).length ? choices(false) : fallback);
  offer(generatorList, [...choices(true), ["-", "none"]]);
  const needsStart = short(state) !== "running" && "Start the device before you align it.";
  update(
    byId("align-summary"),
    prose([chosenRecipe()?.summary, needsStart].filter(Boolean).join(" ")),
  );
  byId("align-run").textContent = running ? `Cancel on ${running.device}` : "Align";
  setEnabled(
    byId("align-run"),
    Boolean(running || (chosenRecipe() && (meterList.value || simulated))),
  );
}

async function load() {
  if (!isShown(byId("alignment"))) return;
  const device = bench.selected;
  const { recipes } = await call("AlignmentService/ListRecipes", { device });
  ({ instruments } = await call("InstrumentService/ListInstruments"));
  if (device !== bench.selected) return;
  const bytesOf = (file) => encode(new TextEncoder().encode(file));
  builtIn = recipes.map(({ name, summary, file }) => ({ name, summary, content: bytesOf(file) }));
  showChoices();
}

function questionOf({ instrument, pattern, quantities, mode }) {
  if (!quantities.length) return { text: `Show ${inMode(pattern, mode)} on ${instrument}.` };
  const text = `Read ${instrument}${pattern && ` with the pattern ${pattern}`}.`;
  return { kind: "QUESTION_KIND_NUMBERS", text, quantities };
}

/** Puts what the manual instruments ask to the user, until the alignment is over. */
async function relayPrompts(names, { device, link }) {
  const place = byId("align-question");
  const replies = keep("InstrumentService/WatchPrompts", { instruments: names }, link.signal);
  try {
    for await (const { prompt, closed } of replies) {
      if (prompt.device !== device) continue;
      const send = (reply) => call("InstrumentService/AnswerPrompt", { id: prompt.id, ...reply });
      if (closed) show(place);
      else showQuestion(place, questionOf(prompt), send);
    }
  } catch (error) {
    // With nobody to answer, the alignment would keep the set at a trial setting.
    link.abort(error);
  }
  show(place);
}

/** The server decides who may turn a guarded field. This only asks first, so it may ask too often. */
function askFirst({ name, content }) {
  const lines = new TextDecoder().decode(decode(content)).replaceAll("\0", "").replace(/#.*/g, "");
  const words = lines.toLowerCase().split(/\W+/);
  const guarded = bench.chip.controls.filter(
    (field) => isGuarded(field) && words.includes(field.name),
  );
  if (!guarded.length) return { reason: "" };
  const points = guarded.map(fullName);
  return ask(`Align by ${name}?`, `${DANGER} The recipe names:`, "Align", { points });
}

function callOf(device, recipe, reason) {
  const start = { device, recipe, options: options(device, reason) };
  if (!meterList.value) return ["Align", { start: { ...start, simulated_meter: true } }];
  const generator = generatorList.value === "-" ? "" : generatorList.value;
  return ["AlignWithInstruments", { ...start, instrument: meterList.value, generator }];
}

async function align() {
  const [device, recipe] = [bench.selected, chosenRecipe()];
  const answer = await askFirst(recipe);
  if (!answer) return;
  const [method, request] = callOf(device, recipe.content, answer.reason);
  const isAsked = ({ name, kind }) =>
    kind === "manual" && [request.instrument, request.generator].includes(name);
  const manual = instruments.filter(isAsked).map(({ name }) => name);
  const link = new AbortController();
  running = { device, link };
  say("");
  showChoices();
  try {
    if (manual.length) relayPrompts(manual, running);
    for await (const { result } of operate(`AlignmentService/${method}`, request, link.signal)) {
      const hasPassed = result?.ending === "ALIGN_ENDING_PASSED";
      if (result)
        say(
          `${device}: ${result.recipe} ${hasPassed ? "passed" : `did not pass: ${result.cause}`}`,
          !hasPassed,
        );
    }
  } catch (error) {
    const isCancelled = link.signal.reason === running;
    say(
      `${device}: ${isCancelled ? "the alignment was cancelled" : causeOf(link.signal.reason ?? error)}`,
      true,
    );
  }
  link.abort();
  running = undefined;
  showChoices();
}

on("select", () => {
  builtIn = [];
  load().catch(complain);
});
on("page", () => load().catch(complain));
on("change", () => showChoices());
recipeList.onchange = () => showChoices();
onFile(byId("align-open"), ({ name, content }) => {
  opened = { name: `${name} (file)`, content, device: bench.selected };
  showChoices(opened.name);
});
setEnabled(byId("align-run"), false);
onPress(byId("align-run"), () => (running ? running.link.abort(running) : align()));
