// The chosen device's fields and their codes, as the page names them.
import { bench, emit } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html } from "../dom.js";
import { hexDigits, short } from "../words.js";

const KEY = "crtbench-hex";
export const DANGER = "A wrong value can destroy the set or raise the high voltage.";

export function isHex() {
  return byId("hex").checked;
}

/** Hex always has its 0x, so that no code can be read in two ways. */
export function codeText(code) {
  if (code === undefined) return "";
  return isHex() ? `0x${hexDigits(code)}` : `${code}`;
}

/** A code, or the word for it. */
export function valueText(field, code) {
  if (code === undefined) return "–";
  if (field.kind === "FIELD_KIND_SWITCH") return code ? "on" : "off";
  return field.choices.find((choice) => choice.code === code)?.name ?? codeText(code);
}

export function fieldNamed(name) {
  return bench.chip.controls.find((field) => field.name === name);
}

export function isGuarded(field) {
  return short(field.map.class) === "guarded";
}

/** Such as "Height (v_size)". */
export function fullName({ label, name }) {
  return `${label} (${name})`;
}

/** The same for a table. */
export function nameCell({ label, name }) {
  return [label, " ", html("code", {}, name)];
}

/** What a screen reader says of a field's input. */
export function labels(field) {
  return { "aria-label": fullName(field), "aria-description": field.help };
}

/** Gives `{ reason }` at once, unless sending these codes would change a guarded field. */
export async function askIfGuarded(codes, title, verb) {
  const differs = ([name, code]) => code !== bench.device.settings[name];
  const change = ([name, code]) => {
    const field = fieldNamed(name);
    return isGuarded(field) ? [`${fullName(field)} to ${valueText(field, code)}`] : [];
  };
  const points = Object.entries(codes).filter(differs).flatMap(change);
  if (!points.length) return { reason: "" };
  return ask(title, `${DANGER} This changes:`, verb, { points });
}

byId("hex").checked = localStorage.getItem(KEY) === "true";
byId("hex").onchange = () => {
  localStorage.setItem(KEY, isHex());
  emit("change");
  emit("page");
};
