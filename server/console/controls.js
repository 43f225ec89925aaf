// The chosen device's controls, built from its description.
import { ask, write } from "./actions.js";
import { coalesced } from "./api.js";
import { bench, on } from "./bench.js";
import { byId, html } from "./dom.js";
import { short } from "./words.js";

const GROUPS = ["geometry", "white balance", "picture", "sync", "power", "sound"];
const LAG = 250;

// What updates each control on show.
let updates = [];
let shown;
// Values that wait for the request in hand. A newer one for a field takes the older one's place.
const wanted = new Map();

const send = coalesced(async () => {
  for (const control of [...wanted.keys()]) {
    if (!wanted.has(control)) continue;
    const { device, field } = control;
    const code = wanted.get(control);
    wanted.delete(control);
    const reply = await write("DeviceService/Set", {
      device,
      assignments: [{ field: field.name, code }],
    });
    // The status stream may be a little behind the reply, and the slider must not jump back.
    if (reply) control.quietUntil = performance.now() + LAG;
    else forget();
    setTimeout(refresh, LAG + 10);
    control.isBusy = wanted.has(control);
    refresh();
  }
});

function forget() {
  for (const control of wanted.keys()) control.isBusy = false;
  wanted.clear();
}

function refresh(dropsTyping = false) {
  for (const update of updates) update(dropsTyping);
}

function nameOf(field, code) {
  if (field.kind === "FIELD_KIND_SWITCH") return code ? "on" : "off";
  return field.choices.find((choice) => choice.code === code)?.name ?? code;
}

async function change(control, code) {
  const { device, field } = control;
  control.isBusy = true;
  if (short(field.map.class) !== "guarded") {
    wanted.set(control, code);
    return send();
  }
  const [from, to] = [bench.device.settings[field.name], code].map((each) => nameOf(field, each));
  const text = `${field.help} A wrong value can destroy the set or raise the high voltage.`;
  const answer = await ask(`Change ${field.name} from ${from} to ${to}?`, text, "Change it");
  const assignments = [{ field: field.name, code }];
  if (answer) await write("DeviceService/Set", { device, assignments }, answer.reason);
  control.isBusy = false;
  refresh();
}

function inputsFor(control, min, max) {
  const { field } = control;
  const common = { "aria-label": field.name, "aria-description": field.help };
  const commit = ({ target }) => {
    if (target.reportValidity()) change(control, Number(target.value));
  };
  if (field.kind === "FIELD_KIND_SWITCH") {
    const onchange = ({ target }) => change(control, Number(target.checked));
    return [html("input", { ...common, type: "checkbox", role: "switch", onchange })];
  }
  if (field.kind === "FIELD_KIND_SELECTOR") {
    const isAllowed = (code) => code >= min && code <= max && !field.map.forbidden.includes(code);
    const option = ({ name, code }) =>
      html("option", { value: code, disabled: !isAllowed(code) }, name);
    return [html("select", { ...common, onchange: commit }, field.choices.map(option))];
  }
  // The slider is the keyboard's stop, and a digit typed on it goes to the box.
  const box = html("input", {
    type: "number",
    min,
    max,
    required: true,
    tabindex: -1,
    onchange: commit,
  });
  box.setAttribute("aria-label", `${field.name} code`);
  const slider = html("input", { ...common, type: "range", min, max });
  const isGuarded = short(field.map.class) === "guarded";
  slider.addEventListener("input", () => {
    box.value = slider.value;
  });
  slider.addEventListener(isGuarded ? "change" : "input", commit);
  slider.addEventListener("keydown", ({ key }) => /^\d$/.test(key) && box.select());
  box.addEventListener(
    "keydown",
    ({ key }) => key === "Enter" && box.validity.valid && slider.focus(),
  );
  box.addEventListener("blur", () => setTimeout(refresh));
  return [slider, box];
}

function row(field) {
  const control = { device: bench.selected, field, isBusy: false, quietUntil: 0 };
  const { min, max } = field.limits ?? { min: 0, max: field.max };
  const kind = short(field.map.class);
  const inputs = inputsFor(control, min, max);
  const isLevel = field.kind === "FIELD_KIND_LEVEL";
  const note =
    kind === "sequence" ? "by Start, Stop" : min === max ? "fixed" : isLevel ? `${min}–${max}` : "";
  const explain = () => byId("help").replaceChildren(html("b", {}, field.name), field.help);
  const element = html(
    "div",
    {
      class: `control ${kind}`,
      "data-field": field.name,
      onfocusin: explain,
      onpointerenter: explain,
    },
    html(
      "span",
      { class: "name" },
      field.name,
      html("small", {}, kind === "guarded" ? `guarded ${note}` : note),
    ),
    inputs,
  );
  updates.push((dropsTyping) => {
    const { settings, held, state } = bench.device;
    const isKnown =
      ["stopped", "running", "tripped"].includes(short(state)) && field.name in settings;
    for (const input of inputs) {
      input.disabled = !isKnown || kind === "sequence" || min === max || field.name in held;
      const isBeingTyped = input.type === "number" && input === document.activeElement;
      // A guarded slider sends nothing until it is let go.
      if (kind === "guarded" && inputs[0].matches(":active")) continue;
      if (
        control.isBusy ||
        performance.now() < control.quietUntil ||
        (isBeingTyped && !dropsTyping)
      )
        continue;
      if (input.type === "checkbox") input.checked = settings[field.name] === 1;
      else input.value = settings[field.name] ?? "";
    }
  });
  return element;
}

on("select", () => {
  // A fresh snapshot must not cost the keyboard its place.
  const subject = JSON.stringify([bench.selected, bench.chip]);
  if (shown === subject) return;
  [shown, updates] = [subject, []];
  const fields = bench.chip.controls.filter((field) => short(field.map.class) !== "strobe");
  // Sliders first, so that they line up.
  fields.sort(
    (one, other) => (other.kind === "FIELD_KIND_LEVEL") - (one.kind === "FIELD_KIND_LEVEL"),
  );
  const groups = GROUPS.map((group) => [
    group,
    fields.filter((field) => short(field.map.group, 1) === group),
  ]);
  const fieldset = ([group, own]) =>
    html("fieldset", {}, html("legend", {}, group), html("div", {}, own.map(row)));
  byId("controls").replaceChildren(...groups.filter(([, own]) => own.length).map(fieldset));
  byId("help").replaceChildren();
});
on("change", () => refresh());
on("stop", () => {
  forget();
  refresh(true);
});
on("link", forget);
