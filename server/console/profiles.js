// Comparing, applying and saving profiles.
import { ask, complain, write } from "./actions.js";
import { call, coalesced } from "./api.js";
import { bench, on } from "./bench.js";
import { byId, html, onPress, onSubmit, setEnabled, table } from "./dom.js";
import { short } from "./words.js";

function chosen(id) {
  const [name, version] = byId(id).value.split("@");
  return name && { name, version: Number(version) };
}

function offer(id, options) {
  const before = byId(id).value;
  byId(id).replaceChildren(...options);
  if (options.some((option) => option.value === before)) byId(id).value = before;
}

async function list() {
  if (byId("profiles").hidden) return;
  const versions = [];
  for (const { name, chip } of (await call("ProfileService/ListProfiles", {})).profiles) {
    if (chip !== bench.device.chip) continue;
    const { profiles } = await call("ProfileService/ListProfiles", { name });
    versions.push(...profiles.filter(({ retirement }) => !retirement).reverse());
  }
  const options = () =>
    versions.map(({ name, version, mode }) => {
      const value = `${name}@${version}`;
      return html("option", { value }, mode ? `${value} (${mode})` : value);
    });
  offer("profile", options());
  offer("profile-other", [html("option", { value: "" }, "the device"), ...options()]);
  setEnabled(byId("profile-apply"), versions.length > 0);
  await compare();
}

const compare = coalesced(async () => {
  const show = (content) => byId("differences").replaceChildren(content);
  const remark = (text) => show(html("p", { class: "remark" }, text));
  const [profile, other] = ["profile", "profile-other"].map(chosen);
  if (!profile)
    return remark(`There is no profile for the ${bench.device.chip.toUpperCase()} yet.`);
  try {
    const against = other ? { other } : { device: bench.selected };
    const { differences } = await call("ProfileService/DiffProfile", { profile, ...against });
    const rows = differences.map((each) => [
      each.field,
      `${each.profile_code ?? "–"}`,
      `${each.other_code ?? "–"}`,
    ]);
    const header = ["Field", byId("profile").value, byId("profile-other").value || bench.selected];
    if (rows.length) show(table(header, rows));
    else remark("There is no difference.");
  } catch (error) {
    remark(error.message);
  }
}, 200);

let stops = 0;

async function apply() {
  const stopsBefore = stops;
  const [profile, device, { controls }] = [chosen("profile"), bench.selected, bench.chip];
  const { differences } = await call("ProfileService/DiffProfile", { profile, device });
  const isGuarded = ({ field }) =>
    short(controls.find((each) => each.name === field).map.class) === "guarded";
  const guarded = differences
    .filter(isGuarded)
    .map((each) => `${each.field} to ${each.profile_code}`);
  const text = `It changes ${guarded.join(", ")}. A wrong value can destroy the set or raise the high voltage.`;
  const answer =
    !guarded.length || (await ask("Apply a profile with guarded fields?", text, "Apply"));
  if (answer && stops === stopsBefore)
    await write("ProfileService/ApplyProfile", { profile, device }, answer.reason);
}

on("stop", () => stops++);
on("select", () => list().catch(complain));
on("page", () => list().catch(complain));
on("change", (record) => record && !byId("profiles").hidden && compare());
byId("profile").onchange = compare;
byId("profile-other").onchange = compare;
onPress(byId("profile-apply"), () => apply().catch(complain));
onSubmit(byId("profile-save"), async () => {
  const request = { name: byId("profile-name").value, device: bench.selected };
  if (await write("ProfileService/SaveProfile", request)) list().catch(complain);
});
