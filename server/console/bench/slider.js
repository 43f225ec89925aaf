// A slider that only a key, a step button or a deliberate drag can move.
//
// A browser's own slider jumps to wherever it is touched, even by the start of a scroll. So the
// input takes no pointer events, and the track around it follows the pointer instead.
import { html } from "../dom.js";
import { entryBox } from "./entry.js";
import { codeText, fullName, labels } from "./fields.js";

// In pixels. The thumb's width is that in controls.css.
const THUMB = 13;
// `reach` is how far from the thumb's middle a drag may begin, and `slack` is how far it must go
// sideways to count. A finger's slack is more than a browser needs to recognize a scroll.
const MOUSE = { reach: 10, slack: 4 };
const FINGER = { reach: 22, slack: 16 };
const NOMINAL = "Nominal: typical by the datasheet, not measured";

/** Calls `move` with each code that the thumb is dragged to, and then `release` or `abandon`. */
function draggable(track, slider, { move, release, abandon }) {
  const [min, max] = [slider.min, slider.max].map(Number);
  let drag;

  track.addEventListener("pointerdown", (event) => {
    const { reach, slack } = event.pointerType === "mouse" ? MOUSE : FINGER;
    const { left, width } = slider.getBoundingClientRect();
    const [from, pixelsPerCode] = [slider.valueAsNumber, (width - THUMB) / (max - min)];
    const thumb = left + THUMB / 2 + (from - min) * pixelsPerCode;
    const isGrip = event.isPrimary && event.button === 0 && Math.abs(event.x - thumb) <= reach;
    if (slider.disabled || !isGrip) return;
    drag = { id: event.pointerId, x: event.x, y: event.y, from, pixelsPerCode, slack };
    track.setPointerCapture(event.pointerId);
  });
  track.addEventListener("pointermove", (event) => {
    if (event.pointerId !== drag?.id) return;
    if (!drag.hasBegun) {
      const [across, down] = [event.x - drag.x, event.y - drag.y].map(Math.abs);
      if (Math.max(across, down) < drag.slack) return;
      if (across < 2 * down) return cancel();
      // The slack is not counted, so a drag can change the code by as little as one.
      drag.x += Math.sign(event.x - drag.x) * drag.slack;
      drag.hasBegun = true;
      slider.focus({ preventScroll: true });
    }
    const code = drag.from + Math.round((event.x - drag.x) / drag.pixelsPerCode);
    move(Math.min(Math.max(code, min), max));
  });
  track.addEventListener("pointerup", (event) => {
    if (event.pointerId !== drag?.id) return;
    const { hasBegun } = drag;
    drag = undefined;
    if (hasBegun) release();
  });
  track.addEventListener("lostpointercapture", cancel);

  function cancel() {
    const hasBegun = drag?.hasBegun;
    drag = undefined;
    if (hasBegun) abandon();
  }
  return { cancel, isDragging: () => Boolean(drag?.hasBegun) };
}

/**
 * A level's slider, step buttons, box and nominal value. A guarded one sends nothing until it is
 * let go.
 */
export function levelInput(field, { min, max, isGuarded }, send) {
  const slider = html("input", { ...labels(field), type: "range", min, max });
  const entry = entryBox(field, slider, choose);
  const nominal = html("span", { class: "nominal", title: NOMINAL, "aria-hidden": "true" });

  // The code that the device has or is being sent. A drag may have taken the thumb elsewhere.
  let known;

  function show(code) {
    slider.value = code;
    entry.show(codeText(code));
    const text = field.nominal[code]?.text;
    nominal.textContent = text ? `≈ ${text}` : "";
    slider.ariaValueText = text ? `${code}, nominally ${text}` : null;
  }

  function choose(code) {
    known = code;
    show(code);
    send(code);
  }

  // A click leaves the keyboard on the slider, whether it falls on the track or on a step button.
  function focusSlider(event) {
    event.preventDefault();
    slider.focus({ preventScroll: true });
  }

  function stepButton(step, symbol, word) {
    const onclick = () => {
      const code = slider.valueAsNumber + step;
      if (code >= min && code <= max) choose(code);
    };
    const attributes = { class: "step", tabindex: -1, "aria-label": `${word} ${fullName(field)}` };
    return html("button", { ...attributes, onclick, onmousedown: focusSlider }, symbol);
  }

  const track = html("span", { class: "track", onmousedown: focusSlider }, slider);
  const drag = draggable(track, slider, {
    move(code) {
      if (isGuarded) show(code);
      else if (code !== slider.valueAsNumber) choose(code);
    },
    release() {
      if (isGuarded && slider.valueAsNumber !== known) send(slider.valueAsNumber);
      else show(known);
    },
    abandon: () => show(known),
  });
  const [lower, raise] = [stepButton(-1, "−", "Lower"), stepButton(1, "+", "Raise")];
  slider.addEventListener("input", () => choose(slider.valueAsNumber));

  return {
    element: html("span", { class: "level" }, lower, track, raise, entry.box),
    nominal,
    inputs: [lower, slider, raise, entry.box],
    show(code) {
      known = code;
      if (!drag.isDragging()) show(code);
    },
    cancel(cause) {
      drag.cancel();
      entry.drop(cause);
    },
  };
}
