// The unit on the chosen device, and what speaks against passing it.
import { ask, complain, write } from "./actions.js";
import { call, coalesced } from "./api.js";
import { bench, on } from "./bench.js";
import { byId, html, onPress, onSubmit } from "./dom.js";
import { findingsOf, verdict } from "./words.js";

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

function showRecord(title, findings) {
  const list = html(
    "ul",
    { "aria-label": "Findings" },
    ...findings.map((text) => html("li", {}, text)),
  );
  byId("unit-record").replaceChildren(...(title ? [html("b", {}, title), list] : []));
}

const showFindings = coalesced(async () => {
  const serial = bench.device.unit;
  if (!serial) return;
  const report = await call("UnitService/Report", { serial }).catch((error) => ({ error }));
  if (serial !== bench.device.unit) return;
  if (report.error) return showRecord("The findings could not be read.", [report.error.message]);
  const { findings } = report.visits.findLast(({ station }) => station === bench.station) ?? report;
  showRecord(
    findings.length > 0 && "Against a pass so far:",
    findings.map(({ text }) => text),
  );
}, 500);

// A report takes a pass over the unit's records, so a slider's Sets ask for none unless they fail.
const NEVER_FINDINGS = ["set", "align", "align_reading"];

on("select", () => {
  showRecord("", []);
  showFindings();
});
on("change", (record) => {
  if (!record?.unit) return;
  const isDone = record.result === "REQUEST_RESULT_OK";
  if (record.action === "unit_end" && isDone && record.device === bench.selected) {
    const findings = findingsOf(record);
    const name = verdict(record.details.verdict ?? "no verdict", findings.length > 0);
    showRecord(`${record.unit}: ${name}`, findings);
  } else if (
    record.unit === bench.device.unit &&
    !(isDone && NEVER_FINDINGS.includes(record.action))
  ) {
    showFindings();
  }
});

for (const button of byId("unit-end").querySelectorAll("button[value]")) {
  onPress(button, () => {
    const request = { serial: bench.device.unit, verdict: button.value, lease_ids: leases() };
    write("UnitService/End", request, "", async (error) => {
      complain(error);
      if (error.reason !== "FINDINGS" || bench.caller.role !== "ROLE_ENGINEER") return;
      const text = `${error.message}. The pass will be marked, with your name and your reason.`;
      const answer = await ask(`Pass unit ${request.serial} with findings?`, text, "Pass", true);
      if (answer) write("UnitService/End", request, answer.reason);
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
