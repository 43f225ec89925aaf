// The unit on the chosen device.
import { ask, write } from "./actions.js";
import { bench, on } from "./bench.js";
import { byId, onPress, onSubmit } from "./dom.js";

function leases() {
  return [...bench.leases.values()];
}

on("change", () => {
  const { unit } = bench.device;
  const [shown, hidden] = (unit ? ["unit-end", "unit-begin"] : ["unit-begin", "unit-end"]).map(
    byId,
  );
  const hadFocus = hidden.contains(document.activeElement);
  [shown.hidden, hidden.hidden] = [false, true];
  byId("unit-serial").textContent = unit;
  if (hadFocus) shown.querySelector("input, button").focus();
});

onSubmit(byId("unit-begin"), async () => {
  const devices = byId("unit-everywhere").checked ? [...bench.devices.keys()] : [bench.selected];
  const request = { serial: byId("serial").value, devices, lease_ids: leases() };
  if (await write("UnitService/Begin", request)) byId("serial").value = "";
});

for (const button of byId("unit-end").querySelectorAll("button[value]")) {
  onPress(button, () => {
    write("UnitService/End", {
      serial: bench.device.unit,
      verdict: button.value,
      lease_ids: leases(),
    });
  });
}

onPress(byId("unit-restore"), async () => {
  const { name: device, unit: serial } = bench.device;
  const text =
    "Every control gets the unit's last value, guarded ones too. The outputs are switched off.";
  const answer = await ask(`Restore unit ${serial} on ${device}?`, text, "Restore");
  if (answer) write("UnitService/Restore", { serial, device }, answer.reason);
});
