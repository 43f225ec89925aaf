// The strip above the bench: beginning a unit on the set's chips, and giving it a verdict.
import { leases, stop, write } from "../actions.js";
import { call } from "../api.js";
import { bench, on, select } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, html, onPress, onSubmit, update } from "../dom.js";
import { complain, say } from "../messages.js";
import { count, findingsOf, short, verdict as verdictText } from "../words.js";

const KEY = "crtbench-left-out";
// Remembered, for a station whose devices belong to several sets. The strip always shows how many.
const leftOut = new Set(JSON.parse(localStorage.getItem(KEY)));
// An EEPROM takes the unit of the chips on its bus, so only one with a bus to itself is named.
let loneEeproms = [];
let isBeginning = false;

function members() {
  return [...bench.devices.values(), ...loneEeproms];
}

function showCover() {
  const { unit } = bench.device;
  const all = members();
  const covered = all.filter((each) => (unit ? each.unit === unit : !leftOut.has(each.name)));
  const isWhole = covered.length === all.length;
  const text = `${isWhole ? "All" : `${covered.length} of`} ${count(all.length, "chip")}`;
  for (const element of [byId("unit-choose"), byId("unit-cover")]) {
    element.textContent = all.length === 1 && isWhole ? all[0].name : text;
    element.classList.toggle("caution", !isWhole);
  }
}

function showChoices() {
  const choice = ({ name, chip, part }) => {
    const onchange = ({ target }) => {
      leftOut[target.checked ? "delete" : "add"](name);
      localStorage.setItem(KEY, JSON.stringify([...leftOut]));
      showCover();
    };
    const box = html("input", { type: "checkbox", checked: !leftOut.has(name), onchange });
    const kind = chip ?? part;
    return html("label", {}, box, name === kind ? name : `${name} (${kind})`);
  };
  update(byId("unit-chips"), members().map(choice));
}

async function findEeproms() {
  const { eeproms } = await call("EepromService/ListEeproms");
  const buses = [...bench.devices.values()].map(({ bus }) => bus);
  loneEeproms = eeproms.filter(({ bus }) => !buses.includes(bus));
  showChoices();
  showCover();
}

/** A new unit means new chips, so none may be running. Another set's are never stopped from here. */
async function stopFirst(devices) {
  const isInTheWay = ({ state, unit, lease, name }) =>
    short(state ?? "") === "running" && !unit && lease?.id === bench.leases.get(name);
  const running = devices.filter(isInTheWay).map(({ name }) => name);
  if (!running.length) return true;
  const text =
    "A unit cannot be begun on a chip that is running. If it is another set's, leave it out.";
  const title = `Stop ${running.join(", ")}?`;
  if (!(await ask(title, text, "Stop, and begin", { label: false }))) return false;
  return (await Promise.all(running.map(stop))).every(Boolean);
}

async function begin() {
  // The next scan must replace this one, and not be added to it, even before this is answered.
  byId("serial").select();
  if (isBeginning)
    return say(`“${byId("serial").value}” was not sent: a unit is being begun.`, true);
  isBeginning = true;
  const chosen = members().filter(({ name }) => !leftOut.has(name));
  const devices = chosen.map(({ name }) => name);
  const request = { serial: byId("serial").value, devices, lease_ids: leases() };
  const isBegun = (await stopFirst(chosen)) && (await write("UnitService/Begin", request));
  isBeginning = false;
  if (!isBegun) return byId("serial").focus();
  byId("serial").value = "";
  setChoosing(false);
  if (!devices.includes(bench.selected)) select(devices[0]);
}

function setChoosing(isOpen) {
  byId("unit-choices").hidden = !isOpen;
  byId("unit-choose").ariaExpanded = isOpen;
}

async function end(serial, verdict, reason, onRefusal) {
  const request = { serial, verdict, lease_ids: leases() };
  const reply = await write("UnitService/End", request, reason, onRefusal);
  if (!reply) return;
  const hasFindings = reply.receipts.some(({ record }) => findingsOf(record).length > 0);
  const text = `Unit ${serial} has ended: ${verdictText(short(verdict, 1), hasFindings)}`;
  say(text, hasFindings);
}

/** What is no finding, but is worth knowing before a pass. */
function reminders(serial, { stored }) {
  const own = [...bench.devices.values()].filter(({ unit }) => unit === serial);
  const running = own.filter(({ state }) => short(state) === "running").map(({ name }) => name);
  const others = [...bench.devices.values()].filter((each) => !each.unit).map(({ name }) => name);
  return [
    running.length > 0 && `Still running: ${running.join(", ")}.`,
    others.length > 0 && `Left out of the report: ${others.join(", ")}.`,
    !stored.length && "No EEPROM has been programmed.",
  ].filter(Boolean);
}

/** The findings of the unit's visit to this station. */
export function findingsIn(report) {
  const { findings } = report.visits.findLast(({ station }) => station === bench.station) ?? report;
  return findings.map(({ text }) => text);
}

async function pass(serial) {
  const report = await call("UnitService/Report", { serial });
  const findings = findingsIn(report);
  const title = findings.length
    ? `Pass unit ${serial} with ${count(findings.length, "finding")}?`
    : `Pass unit ${serial}?`;
  const summary = findings.length
    ? "The pass will be marked WITH FINDINGS."
    : "It has no findings.";
  const text = [summary, ...reminders(serial, report)].join(" ");
  const answer = await ask(title, text, "Pass", { points: [...findings, ...report.caveats] });
  if (!answer) return;
  end(serial, "VERDICT_PASS", answer.reason, async (error) => {
    complain(error);
    if (error.reason !== "FINDINGS" || !bench.isEngineer) return;
    const again = await ask("This pass needs a reason", `${error.message}.`, "Pass", {
      isRequired: true,
    });
    if (again) end(serial, "VERDICT_PASS", again.reason);
  });
}

on("select", () => findEeproms().catch(complain));
on("change", (record) => {
  const { unit } = bench.device;
  const [shown, hidden] = (unit ? ["unit-end", "unit-begin"] : ["unit-begin", "unit-end"]).map(
    byId,
  );
  const hadFocus = hidden.contains(document.activeElement);
  [shown.hidden, hidden.hidden] = [false, true];
  byId("unit-serial").textContent = unit;
  if (hadFocus) shown.querySelector("input, button").focus();
  showCover();
  if (loneEeproms.length && /^unit_(begin|end)$/.test(record?.action))
    findEeproms().catch(complain);
});
onSubmit(byId("unit-begin"), begin);
onPress(byId("unit-choose"), () => setChoosing(byId("unit-choices").hidden));
onPress(byId("unit-pass"), () => pass(bench.device.unit).catch(complain));
onPress(byId("unit-fail"), async () => {
  const serial = bench.device.unit;
  const answer = await ask(`Fail unit ${serial}?`, "A fail counts against the yield.", "Fail");
  if (answer) end(serial, "VERDICT_FAIL", answer.reason);
});
onPress(byId("unit-abort"), () => end(bench.device.unit, "VERDICT_ABORT"));
