// Comparing, applying, saving and exporting profiles.
import { watchForStop, write } from "../actions.js";
import { call, coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import {
  byId,
  isShown,
  offer,
  onPress,
  onSubmit,
  remark,
  setEnabled,
  table,
  update,
} from "../dom.js";
import { save } from "../files.js";
import { causeOf, complain } from "../messages.js";
import { askIfGuarded, fieldNamed, nameCell, valueText } from "./fields.js";

function chosen(id) {
  const [name, version] = byId(id).value.split("@");
  return name && { name, version: Number(version) };
}

async function list() {
  if (!isShown(byId("profiles"))) return;
  const versions = [];
  for (const { name, chip } of (await call("ProfileService/ListProfiles", {})).profiles) {
    if (chip !== bench.device.chip) continue;
    const { profiles } = await call("ProfileService/ListProfiles", { name });
    versions.push(...profiles.filter(({ retirement }) => !retirement).reverse());
  }
  const choices = versions.map(({ name, version, mode }) => {
    const value = `${name}@${version}`;
    return [value, mode ? `${value} (${mode})` : value];
  });
  offer(byId("profile"), choices);
  offer(byId("profile-other"), [["", "the device"], ...choices]);
  for (const button of byId("profile-tools").querySelectorAll("button")) {
    setEnabled(button, versions.length > 0);
  }
  await compare();
}

async function differences() {
  const [profile, other] = ["profile", "profile-other"].map(chosen);
  if (!profile)
    return remark(`There is no profile for the ${bench.device.chip.toUpperCase()} yet.`);
  const { device, selected } = bench;
  const against = other ? { other } : { device: selected };
  const { differences } = await call("ProfileService/DiffProfile", { profile, ...against });
  if (device.chip !== bench.device.chip) return [];
  const row = ({ field: name, profile_code, other_code }) => {
    const field = fieldNamed(name);
    return [nameCell(field), valueText(field, profile_code), valueText(field, other_code)];
  };
  const header = ["Control", byId("profile").value, byId("profile-other").value || selected];
  return differences.length
    ? table(header, differences.map(row))
    : remark("There is no difference.");
}

const compare = coalesced(async () => {
  update(byId("differences"), await differences().catch((error) => remark(causeOf(error))));
}, 200);

async function apply() {
  const wasStopped = watchForStop();
  const [profile, { name: device, unit }] = [chosen("profile"), bench.device];
  const { settings } = (await call("ProfileService/GetProfile", { profile })).profile;
  if (wasStopped() || device !== bench.selected || unit !== bench.device.unit) return;
  const answer = await askIfGuarded(settings, "Apply a profile with guarded fields?", "Apply");
  if (answer) await write("ProfileService/ApplyProfile", { profile, device }, answer.reason);
}

async function exportAs(format) {
  const profile = chosen("profile");
  const request = { profile, format: `PROFILE_FORMAT_${format.toUpperCase()}` };
  const { text } = await call("ProfileService/ExportProfile", request);
  save(`${profile.name}@${profile.version}.${format}`, text);
}

on("select", () => list().catch(complain));
on("page", () => list().catch(complain));
on("change", (record) => record && isShown(byId("profiles")) && compare());
byId("profile").onchange = compare;
byId("profile-other").onchange = compare;
onPress(byId("profile-apply"), () => apply().catch(complain));
for (const format of ["toml", "csv"]) {
  onPress(byId(`profile-${format}`), () => exportAs(format).catch(complain));
}
onSubmit(byId("profile-save"), async () => {
  const request = { name: byId("profile-name").value, device: bench.selected };
  if (await write("ProfileService/SaveProfile", request)) list().catch(complain);
});
