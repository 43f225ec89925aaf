// Sends what the user asked for, says what came of it, and gives Stop the last word.
import { call, callNow, dropWaitingWrites, keep, Refusal } from "./api.js";
import { bench, emit } from "./bench.js";
import { causeOf, complain, say, warn } from "./messages.js";
import { bytes, story } from "./words.js";

// Each settles once the server has answered a request that may switch something on.
const unanswered = new Set();
let stops = 0;

function track(answer) {
  const forget = () => unanswered.delete(answer);
  unanswered.add(answer);
  answer.then(forget, forget);
  return answer;
}

function tell({ receipt, receipts = receipt ? [receipt] : [] }) {
  const line = ({ record }) => {
    const sent = record.writes.length > 0 && `sent ${bytes(record)}`;
    const parts = receipts.length > 1 ? [] : [story(record), sent, `record ${record.seq}`];
    const title = [record.device, record.action.replace("_", " ")].filter(Boolean).join(": ");
    return [title, ...parts].filter(Boolean).join(" · ");
  };
  if (receipts.length) say(receipts.map(line).join("; "));
  receipts.forEach(warn);
}

export function options(device, reason = "") {
  return { reason, lease_id: bench.leases.get(device) };
}

/** The ids of all the leases that this page holds, for a request that spans devices. */
export function leases() {
  return [...bench.leases.values()];
}

/** For a write that must read something first. Gives a test of whether Stop has been pressed since. */
export function watchForStop() {
  const before = stops;
  return () => stops !== before;
}

/** Gives the reply, or nothing if it failed. It is never sent again by itself. */
export async function write(method, request, reason = "", onRefusal = complain) {
  try {
    const whole = { options: options(request.device, reason), ...request };
    const reply = await track(call(method, whole, true));
    tell(reply);
    return reply;
  } catch (error) {
    if (error instanceof Refusal) onRefusal(error);
    else say("No answer came, so it may or may not have been done. See the log.", true);
  }
}

/** Begins a run, an alignment or a procedure, and gives its replies. `signal` hangs up. */
export async function* operate(method, request, signal) {
  const replies = keep(method, request, signal, true);
  try {
    const first = await track(replies.next());
    if (!first.done) yield first.value;
    yield* replies;
  } finally {
    await replies.return();
  }
}

async function sendStop(device) {
  try {
    const method = device ? "DeviceService/Stop" : "DeviceService/StopAll";
    tell(await callNow(method, device ? { device } : {}));
    emit("stopped", { device });
    return true;
  } catch (error) {
    const alarm = `STOP FAILED: ${causeOf(error)}. The outputs may be on: switch the set off by hand.`;
    emit("stopped", { device, alarm });
    return false;
  }
}

/** Stops one device, or every one. Gives whether that got through. */
export async function stop(device) {
  stops += 1;
  dropWaitingWrites();
  emit("stop");
  // These travel on other connections, so a Start among them could arrive after the Stop.
  const earlier = [...unanswered];
  const isStopped = await sendStop(device);
  const results = await Promise.allSettled(earlier);
  const wasRefused = ({ reason }) => reason instanceof Refusal;
  return results.every(wasRefused) ? isStopped : sendStop(device);
}
