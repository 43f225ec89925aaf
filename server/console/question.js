// What a run or a manual instrument asks of a person, in large type.
import { ask } from "./dialog.js";
import { html, isShown, onPress, onSubmit, prose, setEnabled, show } from "./dom.js";
import { causeOf } from "./messages.js";
import { readNumber } from "./numbers.js";

// In milliseconds. A double scan, or a double tap, must not answer the next question.
const GUARD = 500;
const WORDS = { y: true, yes: true, n: false, no: false };
const BOX = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };

export function isYesOrNo(text) {
  return Object.hasOwn(WORDS, text.trim().toLowerCase());
}

/** For a touch screen with no keyboard. It types into whichever box `target` gives. */
function keypad(target) {
  const key = (symbol) => {
    const onclick = () => {
      const box = target();
      const [from, to] = [box.selectionStart, box.selectionEnd];
      if (symbol !== "⌫") box.setRangeText(symbol, from, to, "end");
      else box.setRangeText("", Math.max(from === to ? from - 1 : from, 0), to, "end");
    };
    const name = { "⌫": "Delete", "-": "Minus", ".": "Point" }[symbol] ?? false;
    const attributes = { type: "button", tabindex: -1, "aria-label": name, onclick };
    return html(
      "button",
      { ...attributes, onmousedown: (event) => event.preventDefault() },
      symbol,
    );
  };
  return html("div", { class: "keypad" }, [..."789⌫456-123.0"].map(key));
}

// Each kind of question gives its `fields`, its `buttons`, and what Enter in a box does.

function instruction(_question, { answer }) {
  return { buttons: [["Done", () => answer({}), "go"]] };
}

/** Enter alone answers nothing, since either answer can decide a verdict. */
function yesOrNo(_question, { answer, refuse, refuseIfEarly }) {
  const box = html("input", { ...BOX, inputmode: "none" });
  const onEnter = () => {
    const word = box.value.trim().toLowerCase();
    if (!word) refuse(box, "Answer yes or no.");
    else if (!isYesOrNo(word)) refuse(box, `“${box.value}” is neither yes nor no.`);
    else if (!refuseIfEarly(box)) answer({ yes: WORDS[word] });
  };
  const buttons = [
    ["Yes", () => answer({ yes: true })],
    ["No", () => answer({ yes: false })],
  ];
  return { fields: html("label", {}, "Or scan or type yes or no", box), buttons, onEnter };
}

function numbers({ quantities, unit, serial }, { answer, refuse, refuseIfEarly }) {
  const boxes = quantities.map(() => html("input", { ...BOX, inputmode: "none" }));
  let current = boxes[0];
  const onFocus = ({ target }) => {
    current = target;
    // After a touch elsewhere, the next reading must not be added to the first.
    for (const box of boxes) box.toggleAttribute("data-takes-scans", box === current);
  };
  for (const box of boxes) box.addEventListener("focus", onFocus);
  const readBox = ({ value }) => {
    const read = readNumber(value);
    if (read.cause || value.trim() !== serial) return read;
    return { cause: `“${serial}” is the set's serial. If it is the reading too, type 0${serial}` };
  };
  const onEnter = () => {
    const read = boxes.map(readBox);
    if (!readBox(current).cause && refuseIfEarly(current)) return;
    const wrong = read.findIndex(({ cause }) => cause);
    const values = Object.fromEntries(quantities.map((name, at) => [name, read[at].value]));
    if (wrong < 0) answer({ values });
    // An empty box further on is only the next to be filled in.
    else if (boxes[wrong] !== current && !boxes[wrong].value) refuse(boxes[wrong], "");
    else refuse(boxes[wrong], `${quantities[wrong]}: ${read[wrong].cause}.`);
  };
  const field = (name, at) => html("label", {}, unit ? `${name}, in ${unit}` : name, boxes[at]);
  const pad = keypad(() => current);
  return { fields: quantities.map(field), pad, buttons: [["Enter", onEnter, "go"]], onEnter };
}

const KINDS = { QUESTION_KIND_YES_NO: yesOrNo, QUESTION_KIND_NUMBERS: numbers };

/**
 * Puts a question in `place`. `send` takes `yes`, `values`, `error` or nothing, and may fail. If the
 * question has a `serial`, a second scan of that is not taken for a reading.
 */
export function showQuestion(place, question, send) {
  const complaint = html("p", { class: "complaint", role: "alert" });
  const refuse = (box, cause) => {
    show(complaint, prose(cause));
    box?.focus();
    box?.select();
  };
  const answer = (reply) => send(reply).catch((error) => refuse(undefined, causeOf(error)));
  let isEarly = true;
  setTimeout(() => (isEarly = false), GUARD);
  const refuseIfEarly = (box) => {
    if (isEarly) refuse(box, `“${box.value}” came too soon to be meant for this. Answer again.`);
    return isEarly;
  };
  const build = KINDS[question.kind] ?? instruction;
  const { fields, pad, buttons, onEnter } = build(question, { answer, refuse, refuseIfEarly });
  const giveUp = async () => {
    const text = "The step ends as a fault of the station, and says nothing against the set.";
    const holds = () => form.isConnected && isShown(form);
    const reply = await ask("Give this step up?", text, "Give up", { holds });
    if (reply) answer({ error: reply.reason || "the operator could not do it" });
  };
  const button = ([name, action, kind = false]) => {
    const element = html("button", { type: "button", class: kind }, name);
    onPress(element, action);
    setEnabled(element, false);
    setTimeout(() => setEnabled(element, true), GUARD);
    return element;
  };
  const form = html(
    "form",
    { class: "question", "aria-label": "Question" },
    html("p", { class: "asked", role: "alert" }, prose(question.text)),
    html("div", { class: "fields" }, fields),
    pad,
    complaint,
    html("div", { class: "row" }, [...buttons, ["Cannot do it", giveUp, "lesser"]].map(button)),
    // A form of several boxes takes Enter only if it has one of these.
    html("button", { type: "submit", hidden: true }),
  );
  onSubmit(form, () => onEnter?.());
  show(place, form);
  form.querySelector("input")?.setAttribute("data-takes-scans", "");
  focusQuestion(place);
}

/** Gives whether there is a question in `place`. */
export function focusQuestion(place) {
  const first = place.querySelector("[data-takes-scans]") ?? place.querySelector("button");
  first?.focus();
  return Boolean(first);
}
