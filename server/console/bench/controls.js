// The chosen device's controls, built from its description.
import { write } from "../actions.js";
import { coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html, update } from "../dom.js";
import { explain } from "../messages.js";
import { short } from "../words.js";
import { codeText, DANGER, fullName, isGuarded, labels, valueText } from "./fields.js";
import { startingCodes } from "./history.js";
import { levelInput } from "./slider.js";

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
  const starts = startingCodes();
  for (const control of controls) control.refresh(starts[control.field.name]);
}

/** Drops whatever is half typed, being dragged or waiting to be sent. */
function cancel(cause) {
  forget();
  for (const { input } of controls) input.cancel?.(cause);
}

async function change(control, code) {
  const { device, field } = control;
  control.isBusy = true;
  if (!isGuarded(field)) {
    wanted.set(control, code);
    return send();
  }
  const [from, to] = [bench.device.settings[field.name], code].map((each) =>
    valueText(field, each),
  );
  const text = `${field.help} ${DANGER}`;
  const answer = await ask(`Change ${fullName(field)} from ${from} to ${to}?`, text, "Change it");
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

/** How far a control is from its starting value. */
function difference(field, start, code) {
  if (start === undefined || start === code || code === undefined) return [];
  const step = `${code > start ? "+" : "−"}${codeText(Math.abs(code - start))}`;
  const isLevel = field.kind === "FIELD_KIND_LEVEL";
  return [isLevel && html("b", {}, step), html("small", {}, `was ${valueText(field, start)}`)];
}

function row(field) {
  const control = { device: bench.selected, field, isBusy: false, quietUntil: 0 };
  const { min, max } = field.limits ?? { min: 0, max: field.max };
  const kind = short(field.map.class);
  const build = INPUTS[field.kind] ?? levelInput;
  const limits = { min, max, isGuarded: isGuarded(field) };
  const input = build(field, limits, (code) => change(control, code));
  const rule = kind === "sequence" ? "by Start, Stop" : min === max ? "fixed" : "";
  const notes = [isGuarded(field) && "guarded", rule].filter(Boolean).join(", ");
  const showHelp = () => {
    const bounds =
      field.limits && min < max ? ` Limits here: ${codeText(min)} to ${codeText(max)}.` : "";
    explain(field.label, field.help + bounds);
  };
  const small = html(
    "small",
    {},
    html("code", {}, field.name),
    notes && html("span", {}, notes),
    input.nominal,
  );
  const drift = html("span", { class: "difference" });
  const element = html(
    "div",
    {
      class: `control ${kind}`,
      "data-field": field.name,
      onfocusin: showHelp,
      onpointerenter: showHelp,
    },
    html("span", { class: "name" }, html("span", {}, field.label), small),
    input.element,
    drift,
  );
  const refresh = (start) => {
    const { settings, held, state } = bench.device;
    const isKnown =
      ["stopped", "running", "tripped"].includes(short(state)) && field.name in settings;
    const disabled = !isKnown || kind === "sequence" || min === max || field.name in held;
    if (disabled) input.cancel?.("the field cannot be set now");
    for (const each of input.inputs) each.disabled = disabled;
    update(drift, difference(field, start, held[field.name] ?? settings[field.name]));
    if (!control.isBusy && performance.now() >= control.quietUntil)
      input.show(settings[field.name]);
  };
  controls.push(Object.assign(control, { input, refresh }));
  return element;
}

on("select", () => {
  // A fresh snapshot must not cost the keyboard its place.
  const subject = JSON.stringify([bench.selected, bench.chip]);
  if (shown === subject) return;
  [shown, controls] = [subject, []];
  const fields = bench.chip.controls.filter((field) => short(field.map.class) !== "strobe");
  fields.sort((one, other) => one.place - other.place);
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
on("history", () => controls[0]?.device === bench.selected && refresh());
on("stop", () => {
  cancel("Stop was pressed");
  refresh();
});
on("link", (error) => (error ? cancel("the connection was lost") : forget()));
