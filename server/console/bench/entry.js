// The box beside a slider: it shows the code, and takes a typed entry whole or not at all.
import { html } from "../dom.js";
import { atPause, isText, refuseRest } from "../keys.js";
import { explain, say } from "../messages.js";
import { codeText, fullName, isHex } from "./fields.js";

const ENTRY = /^(?:([+-])=?)?(\d+|0x[\da-f]+)$/i;

/** Reads a code or a step from the slider's value. Gives `{ code }`, or else `{ cause }`. */
function read(text, { valueAsNumber: now, min, max }) {
  const [, sign, digits] = ENTRY.exec(text.trim()) ?? [];
  if (!digits) return { cause: "it is not a code such as 70 or 0x46, or a step such as +2 or -2" };
  if (isHex() && /^\d+$/.test(digits) && Number(digits) > 9) {
    return { cause: `the codes are shown in hex, so it must be written 0x${digits}` };
  }
  const size = Number(digits);
  const code = { "+": now + size, "-": now - size }[sign] ?? size;
  if (code >= Number(min) && code <= Number(max)) return { code };
  return {
    cause: `${code < 0 ? code : codeText(code)} is outside ${codeText(Number(min))} to ${codeText(Number(max))}`,
  };
}

/** Only Enter calls `send`. Whatever else ends an entry drops it. */
export function entryBox(field, slider, send) {
  const box = html("input", {
    class: "entry",
    "aria-label": `${fullName(field)} code`,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    enterkeyhint: "send",
    // The slider is the keyboard's stop, and what is typed on it comes here.
    tabindex: -1,
  });
  let isTyping = false;
  let shown = "";

  const hasFocus = () => document.activeElement === box;

  function show(text) {
    shown = text;
    if (isTyping || box.value === shown) return;
    box.value = shown;
    // The next key must replace the code, and not add a digit to it.
    if (hasFocus()) box.select();
  }

  function preview() {
    isTyping = true;
    const { code, cause } = read(box.value, slider);
    box.setAttribute("aria-invalid", Boolean(cause));
    const meaning = cause ? `cannot be sent: ${cause}` : `is ${codeText(code)}. Enter sends it`;
    explain(field.label, `“${box.value}” ${meaning}. Escape drops it.`);
  }

  function close() {
    isTyping = false;
    box.removeAttribute("aria-invalid");
    explain(field.label, field.help);
    show(shown);
  }

  function leave() {
    close();
    if (hasFocus()) slider.focus();
  }

  function refuse(text, cause) {
    say(`${field.name}: “${text}” was not sent: ${cause}.`, true);
  }

  function commit() {
    const text = isTyping ? box.value : "";
    const { code, cause } = read(text, slider);
    leave();
    if (!cause) send(code);
    else if (text) refuse(text, cause);
  }

  /** It gives up the focus too, so that the rest of the entry cannot begin another. */
  function drop(cause) {
    if (!isTyping) return;
    refuse(box.value, cause);
    refuseRest(box.value);
    close();
    box.blur();
  }

  slider.addEventListener("keydown", (event) => {
    const isPaste = event.key === "Insert" || event.key.toLowerCase() === "v";
    if (isText(event) || isPaste) box.focus();
  });
  box.addEventListener("focus", () => isTyping || box.select());
  box.addEventListener("input", preview);
  box.addEventListener("keydown", ({ key, isComposing }) => {
    if (isComposing) return;
    if (key === "Enter") atPause(`${box.value}⏎`, commit, leave);
    if (key === "Escape") leave();
  });
  // It keeps the focus, and so the entry, while another window is in front.
  box.addEventListener("blur", () => hasFocus() || drop("only Enter sends an entry"));
  return { box, show, drop };
}
