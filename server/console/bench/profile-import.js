// Importing a profile's file. It is shown as it was read before anything is stored.
import { write } from "../actions.js";
import { call, coalesced } from "../api.js";
import { bench, emit, on } from "../bench.js";
import {
  byId,
  cautions,
  html,
  onPress,
  onSubmit,
  remark,
  setEnabled,
  show,
  table,
} from "../dom.js";
import { onFile } from "../files.js";
import { causeOf } from "../messages.js";
import { count, short } from "../words.js";
import { fieldNamed, nameCell, valueText } from "./fields.js";

const form = byId("import");
let file;
// The request whose preview is on show. Nothing else is ever stored.
let previewed;

function setPreviewed(request) {
  previewed = request;
  setEnabled(byId("import-store"), Boolean(request));
}

function describe({ profile, is_new, sheet, column, radix, radix_reason, values, notes }) {
  const row = ({ line, name, cell, field, code }) => [
    `${line}`,
    name,
    cell,
    nameCell(fieldNamed(field)),
    valueText(fieldNamed(field), code),
  ];
  const facts = [
    count(values.length, "value"),
    profile.mode && `for mode ${profile.mode}`,
    sheet && `from sheet ${sheet}`,
    column && `from ${column}`,
    radix_reason && `read as ${short(radix, 1)}: ${radix_reason}`,
  ];
  return [
    html("h3", {}, `${profile.name}@${profile.version}`, !is_new && ", which is stored already"),
    remark(`${facts.filter(Boolean).join(", ")}.`),
    cautions(notes),
    table(["Line", "Name in the file", "Value in the file", "Control", "Code"], values.map(row)),
  ];
}

function request() {
  const fields = Object.fromEntries(new FormData(form));
  return { ...fields, chip: bench.device.chip, content: file.content };
}

const preview = coalesced(async () => {
  if (!file) return;
  const asked = request();
  const reply = await call("ProfileService/ImportProfiles", { ...asked, dry_run: true }).catch(
    (error) => ({ error }),
  );
  if (!file || JSON.stringify(asked) !== JSON.stringify(request())) return;
  show(
    byId("import-preview"),
    reply.error ? cautions([causeOf(reply.error)]) : reply.profiles.map(describe),
  );
  setPreviewed(reply.error ? undefined : asked);
}, 300);

function setFile(chosen) {
  file = chosen;
  form.hidden = !file;
  form.reset();
  show(byId("import-preview"));
  setPreviewed(undefined);
}

onFile(byId("import-open"), (chosen) => {
  setFile(chosen);
  byId("import-title").textContent = `Import ${file.name}`;
  form.elements.name.value = file.name.replace(/\.\w+$/, "").replace(/[^\w.-]+/g, "-");
  form.scrollIntoView();
  preview();
});
form.oninput = () => {
  setPreviewed(undefined);
  preview();
};
// Enter in a box must not store what has not been looked at.
onSubmit(form, preview);
onPress(byId("import-cancel"), () => setFile(undefined));
onPress(byId("import-store"), async () => {
  if (!(await write("ProfileService/ImportProfiles", previewed))) return;
  setFile(undefined);
  emit("page");
});
on("select", () => file && previewed?.chip !== bench.device.chip && setFile(undefined));
