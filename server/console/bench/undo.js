// The Undo button, which takes back one step at a time.
import { write } from "../actions.js";
import { bench, on } from "../bench.js";
import { byId, onPress, setEnabled, update } from "../dom.js";
import { count } from "../words.js";
import { askIfGuarded, fieldNamed, valueText } from "./fields.js";
import { lastStep } from "./history.js";

function describe({ changes }) {
  if (changes.length > 1) return count(changes.length, "control");
  const field = fieldNamed(changes[0].field);
  return `${field.label} to ${valueText(field, changes[0].from)}`;
}

function showStep() {
  const step = lastStep();
  update(byId("undo-step"), step ? describe(step) : "nothing yet");
  setEnabled(byId("undo"), Boolean(step));
}

onPress(byId("undo"), async () => {
  const [device, { seq, changes }] = [bench.selected, lastStep()];
  const codes = Object.fromEntries(changes.map(({ field, from }) => [field, from]));
  const answer = await askIfGuarded(codes, "Undo a guarded field?", "Undo");
  if (answer) write("DeviceService/Undo", { device, seq: seq - 1 }, answer.reason);
});
on("history", showStep);
on("page", showStep);
