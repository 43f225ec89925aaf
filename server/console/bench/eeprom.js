// The EEPROM page: back up, compare, program, load and restore.
import { leases, write } from "../actions.js";
import { call } from "../api.js";
import { bench, emit, on } from "../bench.js";
import { ask } from "../dialog.js";
import { byId, cautions, isShown, offer, onPress, remark, setEnabled, update } from "../dom.js";
import { decode, onFile, save } from "../files.js";
import { complain, say } from "../messages.js";
import { holder } from "../words.js";
import { showContents } from "./eeprom-contents.js";

const ENDINGS = { BINARY: "bin", INTEL_HEX: "hex", S_RECORDS: "srec" };
const ANY_VOLTAGE = "An image can set any high voltage.";
const [list, mapList, force] = ["eeprom-name", "eeprom-map", "eeprom-force"].map(byId);

let eeproms = [];
let maps = [];
let mapFile;
// The EEPROM and the unit whose contents are on show.
let subject;
let isBusy = false;
// The device for which the part was chosen. A fresh snapshot must not change the choice.
let chosenFor;

function chosen() {
  return eeproms.find(({ name }) => name === list.value);
}

function chosenMap() {
  if (mapList.value === mapFile?.name) return { file: mapFile.content };
  return mapList.value && mapList.value !== "-" ? { stored: { name: mapList.value } } : undefined;
}

function showState(wantedMap) {
  const eeprom = chosen();
  byId("eeprom-none").hidden = Boolean(eeprom);
  byId("eeprom-tools").hidden = !eeprom;
  if (!eeprom) return;
  const { name, part, bus, size, unit, lease, half_written, backup_seq } = eeprom;
  const fitting = [...maps.filter((map) => map.part === part), ...(mapFile ? [mapFile] : [])];
  // The wrong map would label, and program, the wrong bytes. So one is never picked from several.
  const [none, named] = [["-", "none"], fitting.map((map) => [map.name])];
  offer(mapList, named.length === 1 ? [...named, none] : [none, ...named], wantedMap);
  const facts = [
    `${part.toUpperCase()}, ${size} bytes, on bus ${bus}`,
    unit ? `unit ${unit}` : "no unit",
  ];
  update(
    byId("eeprom-state"),
    remark([...facts, ...(lease ? [`held by ${holder(lease)}`] : [])].join(" · ")),
    cautions(half_written ? [`${name} is half-written. Restore it before the set is used.`] : []),
  );
  const [hasBackup, hasMap] = [Number(backup_seq) > 0, Boolean(chosenMap())];
  const needs = {
    "compare-backup": hasBackup,
    restore: hasBackup,
    program: unit && hasMap,
    load: bench.device.unit && hasMap,
  };
  for (const button of byId("eeprom-tools").querySelectorAll("button")) {
    setEnabled(button, !isBusy && Boolean(needs[button.id.replace("eeprom-", "")] ?? true));
  }
  force.parentElement.hidden = !bench.isEngineer;
  // Another unit means another part.
  if (subject !== `${name}/${unit}`) showContents({ record: undefined, other: undefined });
  subject = `${name}/${unit}`;
  showContents({ map: chosenMap() });
}

async function load() {
  if (!isShown(byId("eeprom"))) return;
  ({ eeproms } = await call("EepromService/ListEeproms"));
  maps = (await call("MapService/ListMaps")).maps.filter(({ retirement }) => !retirement);
  const own = eeproms.find(({ bus }) => bus === bench.device.bus);
  offer(
    list,
    eeproms.map(({ name }) => [name]),
    chosenFor === bench.selected ? undefined : own?.name,
  );
  chosenFor = bench.selected;
  showState();
}

/** Reading and writing take a second for each KiB, so the page says that it is at work. */
async function send(method, request, reason) {
  const eeprom = list.value;
  isBusy = true;
  showState();
  say(`${eeprom}: working…`);
  const reply = await write(`EepromService/${method}`, { eeprom, ...request }, reason);
  isBusy = false;
  const { record } = reply?.receipt ?? {};
  // After a failure, what is on show may no longer be what the part holds.
  const isOfPart = record?.device === list.value && record.registers;
  showContents({ record: isOfPart ? record : undefined, other: undefined });
  showState();
  // The status stream tells nothing of EEPROMs, so the unit's findings are read again too.
  emit("page");
  return reply;
}

async function backUp() {
  const [{ name, unit }, format] = [chosen(), byId("eeprom-format").value];
  const reply = await send("ReadEeprom", { format: `IMAGE_FORMAT_${format}` });
  if (!reply) return;
  const title = [unit, name, reply.receipt.record.seq].filter(Boolean).join("-");
  save(`${title}.${ENDINGS[format]}`, decode(reply.file.content));
}

async function compare(name, image) {
  if (await send("ReadEeprom", {})) showContents({ other: { name, image } });
}

/** Asks, and then sends the request that `request` makes. Skipping the checks needs a reason. */
async function confirm(title, text, verb, method, request) {
  const isForced = force.checked;
  const points = isForced ? ["The checks that this is the right set and map are skipped."] : [];
  const asked = subject;
  const holds = () => subject === asked;
  const answer = await ask(title, text, verb, { points, isRequired: isForced, holds });
  if (!answer) return;
  force.checked = false;
  await send(method, request(isForced), answer.reason);
}

function program() {
  const [{ name, unit: serial }, map] = [chosen(), chosenMap()];
  const text = `Its final values go where map ${mapList.value} says. The old contents stay in the log.`;
  const request = (force) => ({ serial, map, force, lease_ids: leases() });
  confirm(`Program unit ${serial} into ${name}?`, text, "Program", "ProgramUnit", request);
}

function loadUnit() {
  const [{ name: device, unit: serial }, map] = [bench.device, chosenMap()];
  const text =
    "Every control gets the set's own value, guarded ones too. The outputs are switched off.";
  const request = (force) => ({ serial, map, device, force });
  confirm(`Load ${device} from ${list.value}?`, text, "Load", "LoadUnit", request);
}

function restore() {
  const { name, backup_seq } = chosen();
  const text = `It gets back what it held at record ${backup_seq}, before it was written. ${ANY_VOLTAGE}`;
  const request = (allow_other_unit) => ({ allow_other_unit });
  confirm(`Restore ${name}?`, text, "Restore", "RestoreEeprom", request);
}

function writeFile({ name, content }) {
  const text = `Every byte is replaced. The old contents stay in the log. ${ANY_VOLTAGE}`;
  confirm(`Write ${name} to ${list.value}?`, text, "Write", "WriteEeprom", () => ({
    file: { content },
  }));
}

on("select", () => load().catch(complain));
on("page", () => load().catch(complain));
on("change", (record) => /^unit_(begin|end)$/.test(record?.action) && load().catch(complain));
list.onchange = () => showState();
mapList.onchange = () => showState();
onFile(byId("eeprom-open-map"), ({ name, content }) => {
  mapFile = { name: `${name} (file)`, content };
  showState(mapFile.name);
});
onPress(byId("eeprom-read"), () => send("ReadEeprom", {}));
onPress(byId("eeprom-back-up"), backUp);
onFile(byId("eeprom-compare"), ({ name, content }) => compare(name, { file: { content } }));
onPress(byId("eeprom-compare-backup"), () =>
  compare("the old contents", { after_seq: chosen().backup_seq }),
);
onPress(byId("eeprom-program"), program);
onPress(byId("eeprom-load"), loadUnit);
onPress(byId("eeprom-restore"), restore);
onFile(byId("eeprom-write"), writeFile);
