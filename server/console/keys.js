// Keeps the keys of one entry together, so that no part of a scan presses or steps anything.
//
// A scanner is a keyboard, and types into whatever has the focus: often the button that was clicked
// last. Its text may hold a space, and a Tab or an Enter may come before, within or after it.
import { on } from "./bench.js";
import { isShown } from "./dom.js";
import { say } from "./messages.js";

// In milliseconds. A scanner's keys are closer than this, and a person's entries are further apart.
const PAUSE = 150;
const MODIFIERS = ["Shift", "Control", "Alt", "AltGraph", "Meta", "CapsLock", "NumLock"];
const SYMBOLS = { Enter: "⏎", Tab: "⇥" };
const TAKES_TEXT = "input:not([type=checkbox], [type=file])";
const PRESSED_BY = {
  " ": "button, select, [type=checkbox], [type=file]",
  Enter: "button, select, [type=file]",
};

// It runs from each key until the next pause.
let timer;
// A press that is carried out at the next pause, unless text follows it first.
let press;
// An entry that nothing will take. While it is open, even a key after a pause belongs to it.
let refused;
// The box that took the last key, if that was text.
let typedInto;
let wasEnter = false;

/** Whether a key types something, and is not a shortcut. */
export function isText({ key, ctrlKey, altKey, metaKey }) {
  const isCharacter = [...key].length === 1 || ["Dead", "Process", "Unidentified"].includes(key);
  // Windows reports AltGr as Ctrl with Alt, and some scanners spell with Alt and the number pad.
  const isShortcut = metaKey || (ctrlKey ? !altKey : altKey && /^[a-z]$/i.test(key));
  return isCharacter && !isShortcut;
}

/** Holds back the key in hand, which ends `text`. If more text follows at once, it calls `drop`. */
export function atPause(text, act, drop) {
  press = { text, act, drop };
}

/** Says that an entry was cut short. Keys that are still arriving are refused with it. */
export function refuseRest(text) {
  if (timer) refused ??= { text, isOpen: false };
}

function carryOut() {
  const waiting = press;
  press = undefined;
  waiting?.act();
}

function endEntry() {
  carryOut();
  if (!timer) refused = undefined;
  else if (refused) refused.isOpen = false;
}

function restartTimer() {
  clearTimeout(timer);
  timer = setTimeout(() => {
    timer = undefined;
    if (!refused?.isOpen) endEntry();
  }, PAUSE);
}

function swallow(event) {
  event.preventDefault();
  event.stopPropagation();
}

function refuse(more, isOpen) {
  refused = { text: (refused?.text ?? "") + more, isOpen };
  const text = refused.text.replace(/[⏎⇥]+$/, "");
  const advice = isOpen ? " Press Escape to go on." : "";
  say(`“${text}” was not sent: it was not typed where one value is wanted.${advice}`, true);
}

function refuseKey(event) {
  const { key } = event;
  // Tab still moves on, so that Stop stays within reach.
  if (key !== "Tab") swallow(event);
  const text = [...key].length === 1 ? key : (SYMBOLS[key] ?? "");
  refuse(text, isText(event) || key === "Backspace");
}

function activate(element) {
  if (element instanceof HTMLSelectElement) element.showPicker?.();
  else element.click();
}

/** Moves the focus to the box that takes a scan from anywhere on its page, if there is one. */
function catchScan() {
  // A question comes after the serial's box, and its answer must not start a run.
  const box = [...document.querySelectorAll("[data-takes-scans]")].findLast(isShown);
  box?.focus();
  return box === document.activeElement;
}

function onKey(event) {
  const { key, target } = event;
  // A browser's autofill sends an event with no key.
  if (!key || MODIFIERS.includes(key)) return;
  const isPress = key in PRESSED_BY;
  // Stop never waits, whoever presses it.
  if (isPress && target.matches(".stop")) return;
  const followsAtOnce = timer !== undefined;
  restartTimer();

  // A scanner's CR LF is one Enter. Its LF may come as Ctrl+J, which opens the browser's downloads.
  const isLineFeed = key === "Enter" || (event.ctrlKey && key.toLowerCase() === "j");
  if (followsAtOnce && wasEnter && isLineFeed) return swallow(event);
  wasEnter = key === "Enter";

  // The page has moved the focus in mid-scan, so each box would get only a part.
  if (followsAtOnce && typedInto && typedInto !== target && (isText(event) || wasEnter)) {
    refuseRest(typedInto.value);
    if (typedInto.matches("[data-takes-scans]")) typedInto.value = "";
  }
  typedInto = undefined;

  if (press && isPress) return swallow(event);
  if (press && isText(event)) {
    const { text, drop } = press;
    [press, refused] = [undefined, { text }];
    drop?.();
  }
  carryOut();

  // After a pause, a key such as an arrow is the person's own.
  const isSameEntry = followsAtOnce || isText(event) || key in SYMBOLS || key === "Backspace";
  if (key === "Escape" || !isSameEntry) refused = undefined;
  if (refused) return refuseKey(event);

  if (isPress && target.matches(PRESSED_BY[key])) {
    swallow(event);
    if (!event.repeat) atPause(SYMBOLS[key] ?? key, () => activate(target));
  } else if (isText(event) && !isPress && !target.matches(TAKES_TEXT) && !catchScan()) {
    refuseKey(event);
  }
}

document.addEventListener("keydown", onKey, true);
document.addEventListener("input", ({ inputType, target }) => {
  wasEnter = false;
  if (inputType === "insertText") typedInto = target;
});
// Firefox toggles a checkbox as the space comes up, even if its way down was cancelled.
document.addEventListener("keyup", (event) => {
  if (event.key === " " && event.target.matches("[type=checkbox]")) event.preventDefault();
});
// Some scanners paste their text, and then press Enter.
document.addEventListener("paste", ({ clipboardData }) => {
  if (document.activeElement.matches(TAKES_TEXT) || catchScan()) return;
  refuse(clipboardData.getData("text"), true);
});
document.addEventListener("pointerdown", endEntry, true);
document.addEventListener("pointerdown", () => (typedInto = undefined), true);
document.addEventListener("blur", endEntry, true);
on("stop", () => {
  press = undefined;
});
