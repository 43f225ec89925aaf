// The chosen device's controls, built from its description.
import { ask, explain, write } from "./actions.js";
import { coalesced } from "./api.js";
import { bench, on } from "./bench.js";
import { byId, html, labels } from "./dom.js";
import { levelInput } from "./slider.js";
import { short } from "./words.js";

const GROUPS = ["geometry", "white balance", "picture", "sync", "power", "sound"];
const INPUTS = { FIELD_KIND_SWITCH: switchInput, FIELD_KIND_SELECTOR: selectorInput };
const LAG = 250;

// The controls on show.
let controls = [];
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

function refresh() {
  for (const control of controls) control.update();
}

/** Drops whatever is half typed, being dragged or waiting to be sent. */
function cancel(cause) {
  forget();
  for (const { input } of controls) input.cancel?.(cause);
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

// Each kind of input gives its `element`, the `inputs` within it, and a way to `show` a code.

function switchInput(field, _limits, send) {
  const onchange = () => send(Number(element.checked));
  const element = html("input", { ...labels(field), type: "checkbox", role: "switch", onchange });
  return { element, inputs: [element], show: (code) => (element.checked = code === 1) };
}

function selectorInput(field, { min, max }, send) {
  const isAllowed = (code) => code >= min && code <= max && !field.map.forbidden.includes(code);
  const option = ({ name, code }) =>
    html("option", { value: code, disabled: !isAllowed(code) }, name);
  const onchange = () => send(Number(element.value));
  const element = html("select", { ...labels(field), onchange }, field.choices.map(option));
  return { element, inputs: [element], show: (code) => (element.value = code ?? "") };
}

function row(field) {
  const control = { device: bench.selected, field, isBusy: false, quietUntil: 0 };
  const { min, max } = field.limits ?? { min: 0, max: field.max };
  const kind = short(field.map.class);
  const build = INPUTS[field.kind] ?? levelInput;
  const limits = { min, max, isGuarded: kind === "guarded" };
  const input = build(field, limits, (code) => change(control, code));
  const isLevel = field.kind === "FIELD_KIND_LEVEL";
  const note =
    kind === "sequence" ? "by Start, Stop" : min === max ? "fixed" : isLevel ? `${min}–${max}` : "";
  const showHelp = () => explain(field.name, field.help);
  const element = html(
    "div",
    {
      class: `control ${kind}`,
      "data-field": field.name,
      onfocusin: showHelp,
      onpointerenter: showHelp,
    },
    html(
      "span",
      { class: "name" },
      field.name,
      html("small", {}, kind === "guarded" ? `guarded ${note}` : note),
    ),
    input.element,
  );
  const update = () => {
    const { settings, held, state } = bench.device;
    const isKnown =
      ["stopped", "running", "tripped"].includes(short(state)) && field.name in settings;
    const disabled = !isKnown || kind === "sequence" || min === max || field.name in held;
    if (disabled) input.cancel?.("the field cannot be set now");
    for (const each of input.inputs) each.disabled = disabled;
    if (!control.isBusy && performance.now() >= control.quietUntil)
      input.show(settings[field.name]);
  };
  controls.push(Object.assign(control, { input, update }));
  return element;
}

on("select", () => {
  // A fresh snapshot must not cost the keyboard its place.
  const subject = JSON.stringify([bench.selected, bench.chip]);
  if (shown === subject) return;
  [shown, controls] = [subject, []];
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
on("change", refresh);
on("stop", () => {
  cancel("Stop was pressed");
  refresh();
});
on("link", (error) => (error ? cancel("the connection was lost") : forget()));
