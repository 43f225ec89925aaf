// The chosen device's video mode.
import { watchForStop, write } from "../actions.js";
import { call, coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, offer } from "../dom.js";
import { complain } from "../messages.js";
import { askIfGuarded } from "./fields.js";

// No mode's name has a control character.
const OTHER = "\n";
const list = byId("mode");
// Those of the models, the profiles and the unit.
let known = [];

/** The unit's values for the device's chip, one for each mode in which it has been adjusted. */
async function unitValues({ unit, chip, simulated, name }) {
  if (!unit) return [];
  const { values } = await call("UnitService/Report", { serial: unit });
  const alike = values.filter((each) => each.chip === chip && each.simulated === simulated);
  // A set may have two of the same chip.
  return alike.sort((one, other) => (other.device === name) - (one.device === name));
}

function showModes() {
  const { mode } = bench.device;
  const modes = [...new Set([...known, mode])].filter(Boolean);
  offer(list, [["", "none"], ...modes.map((each) => [each]), [OTHER, "Another…"]], mode);
}

const findModes = coalesced(async () => {
  const { device } = bench;
  const ofModels = bench.models.filter(({ devices }) => devices.includes(device.name));
  // The list still works without these, and a lost connection has its own alarm.
  const values = await unitValues(device).catch(() => []);
  const { profiles = [] } = await call("ProfileService/ListProfiles").catch(() => ({}));
  const stored = [...values, ...profiles.filter(({ chip }) => chip === device.chip)];
  known = [...ofModels.flatMap(({ modes }) => modes), ...stored.map(({ mode }) => mode)];
  showModes();
});

async function askForName() {
  const text = "It starts with the values that the chip holds now.";
  const label = "Name, such as 800x600";
  const answer = await ask("Another video mode", text, "Select", { isRequired: true, label });
  return answer ? answer.reason.trim() : undefined;
}

/** A mode in which the unit has values is loaded, or the picture would not be the report's. */
async function change(choice) {
  const [{ device }, wasStopped] = [bench, watchForStop()];
  const mode = choice === OTHER ? await askForName() : choice;
  if (mode === undefined) return;
  const request = { device: device.name, mode };
  const own = mode && (await unitValues(device)).find((each) => each.mode === mode);
  if (wasStopped() || device.unit !== bench.devices.get(device.name).unit) return;
  if (!own) return write("UnitService/SelectMode", request);
  if (device.name !== bench.selected) return;
  const answer = await askIfGuarded(own.settings, `Load mode ${mode}?`, "Load");
  if (answer) await write("UnitService/LoadMode", request, answer.reason);
}

list.onchange = () => change(list.value).catch(complain).finally(showModes);
on("select", findModes);
on("change", (record) => {
  showModes();
  if (/_mode$|^unit_begin$/.test(record?.action)) findModes();
});
