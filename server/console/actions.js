// Sends what the user asked for, asks first where that is due, and says what came of it.
import { call, callNow, dropWaitingWrites, Refusal } from "./api.js";
import { bench, emit } from "./bench.js";
import { byId, html } from "./dom.js";
import { bytes, story } from "./words.js";

export function say(text, isBad = false) {
  byId("message").textContent = text;
  byId("message").classList.toggle("bad", isBad);
}

/** Fills the line of help, above the message. */
export function explain(name, text) {
  byId("help").replaceChildren(html("b", {}, name), text);
}

export function complain(error) {
  say(error instanceof Refusal ? error.message : "The server did not answer.", true);
}

function tell({ receipt, receipts = receipt ? [receipt] : [] }) {
  const line = ({ record, note }) => {
    const sent = record.writes.length > 0 && `sent ${bytes(record)}`;
    const parts = receipts.length > 1 ? [] : [story(record), sent, `record ${record.seq}`];
    const title = [record.device, record.action.replace("_", " ")].filter(Boolean).join(": ");
    return [title, ...parts, note].filter(Boolean).join(" · ");
  };
  if (receipts.length) say(receipts.map(line).join("; "));
}

export function options(device, reason = "") {
  return { reason, lease_id: bench.leases.get(device) };
}

// A Set can unblank, and Initialize lights an AN5163K.
const MAY_SWITCH_ON = ["DeviceService/Start", "DeviceService/Set", "DeviceService/Initialize"];
const writesInFlight = new Set();

/** Gives the reply, or nothing if it failed. It is never sent again by itself. */
export async function write(method, request, reason = "", onRefusal = complain) {
  const calling = call(method, { options: options(request.device, reason), ...request }, true);
  if (MAY_SWITCH_ON.includes(method)) writesInFlight.add(calling);
  try {
    const reply = await calling;
    tell(reply);
    return reply;
  } catch (error) {
    if (error instanceof Refusal) onRefusal(error);
    else say("No answer came, so it may or may not have been done. See the log.", true);
  } finally {
    writesInFlight.delete(calling);
  }
}

async function sendStop(device) {
  try {
    const method = device ? "DeviceService/Stop" : "DeviceService/StopAll";
    tell(await callNow(method, device ? { device } : {}));
    emit("stopped", { device });
  } catch (error) {
    const cause = error instanceof Refusal ? error.message : "the server did not answer";
    const alarm = `STOP FAILED: ${cause}. The outputs may be on: switch the set off by hand.`;
    emit("stopped", { device, alarm });
  }
}

/** Stops one device, or every one. */
export async function stop(device) {
  dropWaitingWrites();
  emit("stop");
  // These travel on other connections, so a Start among them could arrive after the Stop.
  const earlier = [...writesInFlight];
  await sendStop(device);
  const results = await Promise.allSettled(earlier);
  const wasRefused = ({ reason }) => reason instanceof Refusal;
  if (!results.every(wasRefused)) await sendStop(device);
}

/** Gives `{ reason }` if the user agrees. */
export function ask(title, text, verb, needsReason = false) {
  const dialog = byId("question");
  if (dialog.open) return Promise.resolve();
  byId("question-title").textContent = title;
  byId("question-text").textContent = text;
  byId("question-yes").textContent = verb;
  const reason = Object.assign(byId("question-reason"), { value: "", required: needsReason });
  dialog.returnValue = "";
  dialog.showModal();
  // So that a stray Enter does no harm.
  (needsReason ? reason : byId("question-no")).focus();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes" && { reason: reason.value });
  });
}

byId("question-no").onclick = () => byId("question").close();
// The dialog covers the other Stop buttons.
byId("question-stop").onclick = () => {
  byId("question").close();
  stop();
};
