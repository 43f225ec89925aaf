// A generator of kind `page`: shows each pattern that the server asks for, and then confirms it.
import { callNow, lasting, pause, Refusal, setToken } from "./api.js";
import { byId, onSubmit } from "./dom.js";
import { hasPattern, showNotice, showPattern } from "./pattern-screen.js";
import { PATTERN_NAMES, painterOf } from "./test-patterns.js";

const name = new URLSearchParams(location.search).get("generator");
let connection;
// The id of the prompt that is open.
let wanted;

/** Why this page cannot be the generator that its address names, if it cannot. */
function objection(instruments) {
  const own = instruments.find((each) => each.name === name);
  if (own?.kind === "page") return undefined;
  const pages = instruments.filter((each) => each.kind === "page").map((each) => each.name);
  const advice = pages.length
    ? `Open ${pages.map((each) => `/pattern?generator=${encodeURIComponent(each)}`).join(" or ")}`
    : 'Add a [[generator]] with kind = "page" to the station\'s configuration.';
  if (!name) return `The address names no generator. ${advice}`;
  if (!own) return `This station has no generator “${name}”. ${advice}`;
  return `“${name}” is of kind ${own.kind}, not page. ${advice}`;
}

/** A prompt that is still open comes again on the next connection, so nothing is sent twice here. */
async function answer({ id, pattern }, link) {
  const painter = painterOf(pattern);
  if (painter) await showPattern(pattern, painter);
  if (wanted !== id || link.signal.aborted || document.hidden) return;
  const error = painter ? "" : `the page has no pattern \`${pattern}\`; it has ${PATTERN_NAMES}`;
  try {
    await callNow("InstrumentService/AnswerPrompt", { id, error });
  } catch (failure) {
    // A refusal means that the prompt has closed meanwhile.
    if (!(failure instanceof Refusal)) link.abort();
  }
}

async function serve(link) {
  const open = (method, request) => lasting(`InstrumentService/${method}`, request, link.signal);
  try {
    for await (const { instruments } of open("ListInstruments", {})) {
      const message = objection(instruments);
      if (message) throw new Refusal({ message });
    }
    // Only once the server has had time to refuse, or its refusal would flicker.
    const ready = () => link.signal.aborted || hasPattern() || showNotice(`“${name}” is ready.`);
    setTimeout(ready, 500);
    for await (const { prompt, closed } of open("WatchPrompts", { instruments: [name] })) {
      if (!closed) {
        wanted = prompt.id;
        answer(prompt, link);
      } else if (wanted === prompt.id) wanted = undefined;
    }
  } finally {
    link.abort();
  }
}

/** An outage leaves a pattern up, since a meter may still be reading it. */
function explain(error) {
  if (error instanceof Refusal && error.reason !== "SHUTTING_DOWN") {
    const text = error.message.includes("--cert") ? "This station wants a token." : error.message;
    showNotice(text, ["UNIDENTIFIED", "DENIED"].includes(error.reason));
  } else if (!hasPattern()) showNotice("The server is not answering. Trying again…");
}

/** A hidden tab lets go of its connection, and so of any prompt that it has yet to confirm. */
async function follow() {
  document.addEventListener("visibilitychange", () => document.hidden && connection?.abort());
  for (;;) {
    if (!document.hidden) {
      connection = new AbortController();
      const error = await serve(connection).catch((error) => error);
      if (!document.hidden) explain(error);
    }
    await pause(500);
  }
}

onSubmit(byId("token-form"), () => {
  setToken(byId("token").value);
  byId("token").value = "";
});
if (name) document.title = `${name} · crtbench`;
follow();
