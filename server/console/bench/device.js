// The chosen device: its state and what to do about it, its lamps, and its lease.
import { write } from "../actions.js";
import { call } from "../api.js";
import { bench, emit, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html, onPress, prose, setEnabled, update } from "../dom.js";
import { holder, isAlarm, short } from "../words.js";

// A hidden tab's timers may run only once a minute.
const LEASE_SECONDS = 90;

function advice({ state, cause, lease, name, chip }) {
  const remedy =
    chip === "cxa1870s"
      ? "switch the set off and on, and press Initialize"
      : "have an engineer press Reset protection";
  const byState = {
    uninitialized: "Nothing is known of its registers. Press Initialize to write them all.",
    stale: `Stale, as ${cause}. Its outputs may be on. Press Resync to send these values again, or Initialize for the defaults.`,
    tripped: `Tripped, as ${cause}. Find the fault, then ${remedy}.`,
  };
  const isAnothers = lease && lease.id !== bench.leases.get(name);
  return (
    byState[short(state)] ?? (isAnothers ? `Held by ${holder(lease)}. Only Stop will work.` : "")
  );
}

function lamp({ name, label, help, kind, choices }, status) {
  if (kind !== "FIELD_KIND_SWITCH") {
    const code = status?.codes[name];
    const value = choices.find((choice) => choice.code === code)?.name ?? code ?? "–";
    return html(
      "li",
      { class: "reading", title: `${name}: ${help}` },
      label,
      html("b", {}, `${value}`),
    );
  }
  const isOn = status?.flags[name];
  const colour = isAlarm(name) ? "bad" : "good";
  const word = html(
    "span",
    { class: "unseen" },
    isOn === undefined ? " unknown" : isOn ? " on" : " off",
  );
  return html(
    "li",
    { class: `lamp ${isOn ? colour : ""}`, title: `${name}: ${help}` },
    label,
    word,
  );
}

/** The chosen device and the rest of its unit, as far as they have yet to be initialized. */
function uninitialized() {
  const { unit } = bench.device;
  const isWaiting = (each) => unit && each.unit === unit && short(each.state) === "uninitialized";
  return [...bench.devices.values()].filter(isWaiting);
}

/** An AN5163K has no output switch, so no request can turn it off. */
function outputsText() {
  const canSwitch = bench.chip.controls.some(({ map }) => map.class === "FIELD_CLASS_SEQUENCE");
  return canSwitch ? "The outputs are switched off, until Start." : "";
}

on("change", () => {
  const { device, chip } = bench;
  const state = short(device.state);
  const bus = device.simulated ? "simulated bus" : "bus";
  const place = `${device.chip.toUpperCase()} at 0x${device.address.toString(16)} on ${bus} ${device.bus}`;
  byId("device-name").replaceChildren(
    device.name,
    html("span", { class: `state lamp ${state}` }, state),
  );
  byId("device-place").textContent = device.mode ? `${place} · mode ${device.mode}` : place;
  Object.assign(byId("advice"), { hidden: !advice(device), className: state });
  update(byId("advice-text"), prose(advice(device)));
  byId("initialize-all").hidden = state !== "uninitialized" || uninitialized().length < 2;
  byId("initialize-all").textContent = `Initialize all ${uninitialized().length}`;
  // After a service Start the device is running, and Start has yet to show the picture.
  setEnabled(byId("start"), ["stopped", "running"].includes(state));
  setEnabled(byId("resync"), !["uninitialized", "tripped"].includes(state));
  byId("reset").hidden = state !== "tripped";
  const isHeld = device.lease !== undefined && device.lease.id === bench.leases.get(device.name);
  byId("hold").textContent = isHeld ? "Release" : "Hold";

  const lamps = chip.status.map((field) => lamp(field, device.status));
  const remark = lamps.length ? "It is not answering." : "This chip has no status to read.";
  byId("lamps").replaceChildren(
    ...lamps,
    ...(device.status ? [] : [html("li", { class: "remark" }, remark)]),
  );
});

// A lease that has expired or been broken would get every later write refused.
function forgetIfLost(name) {
  if (bench.devices.get(name)?.lease?.id !== bench.leases.get(name)) bench.leases.delete(name);
}

on("change", (record) => {
  if (/^lease_(release|expire|break)/.test(record?.action)) forgetIfLost(record.device);
});
// An outage may have hidden that record.
on("link", (error) => error || [...bench.leases.keys()].forEach(forgetIfLost));

setInterval(() => {
  for (const [device, lease_id] of bench.leases) {
    call("LeaseService/Renew", { device, lease_id }).catch((error) => {
      if (error.reason?.startsWith("LEASE")) bench.leases.delete(device);
    });
  }
}, 10_000);

onPress(byId("start"), () => write("DeviceService/Start", { device: bench.selected }));
onPress(byId("resync"), async () => {
  const { name: device, state } = bench.device;
  const now = { running: "It is running.", stale: "It may be running." }[short(state)];
  const text = `${now} Its values are sent again. ${outputsText()}`;
  const answer = !(now && outputsText()) || (await ask(`Switch ${device} off?`, text, "Resync"));
  if (answer) write("DeviceService/Resync", { device }, answer.reason);
});
onPress(byId("initialize-all"), () => {
  for (const { name } of uninitialized()) write("DeviceService/Initialize", { device: name });
});
onPress(byId("initialize"), async () => {
  const { name: device, state } = bench.device;
  const text = `Every control goes back to its default. ${outputsText()}`;
  const answer =
    short(state) === "uninitialized" || (await ask(`Initialize ${device}?`, text, "Initialize"));
  if (answer) write("DeviceService/Initialize", { device }, answer.reason);
});
onPress(byId("reset"), async () => {
  const device = bench.selected;
  const text = "Protection fired for a reason. Say what was found. The outputs stay off.";
  const answer = await ask(`Reset the protection of ${device}?`, text, "Reset", {
    isRequired: true,
  });
  if (answer) write("DeviceService/ResetProtection", { device }, answer.reason);
});
onPress(byId("hold"), async () => {
  const device = bench.selected;
  if (bench.leases.has(device)) {
    await write("LeaseService/Release", { device });
    bench.leases.delete(device);
  } else {
    const request = { device, duration: `${LEASE_SECONDS}s`, label: "console" };
    const reply = await write("LeaseService/Acquire", request);
    if (reply) bench.leases.set(device, reply.lease.id);
  }
  emit("change");
});
