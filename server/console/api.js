// Calls the server's gRPC methods, as JSON.

const TOKEN = "crtbench-token";
// A browser opens six connections to one server. The rest are for the status stream and for Stop.
const MOST_CALLS = 3;

let calls = 0;
const waiting = [];

export class Refusal extends Error {
  constructor({ message, reason }) {
    super(message);
    this.reason = reason;
  }
}

export function setToken(token) {
  // A header can hold nothing else, and no token does.
  sessionStorage.setItem(TOKEN, token.replace(/[^!-~]/g, ""));
}

/** Gives each reply of a method, such as "DeviceService/Watch". `onData` hears of any sign of life. */
export async function* stream(method, request, signal, onData) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/crtbench.v1.${method}`, {
    method: "POST",
    headers: {
      "content-type": "application/json",
      ...(token && { authorization: `Bearer ${token}` }),
    },
    body: JSON.stringify(request),
    signal,
  });
  if (!response.ok) throw new Refusal({ message: await response.text() });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    onData?.();
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const { reply, error } of lines.filter(Boolean).map((line) => JSON.parse(line))) {
      if (error) throw new Refusal(error);
      yield reply;
    }
  }
}

/** Gives a method's last reply, and never waits its turn. */
export async function callNow(method, request = {}) {
  let last;
  // Longer than any Start. It frees the connection if the server has lost its power.
  for await (const reply of stream(method, request, AbortSignal.timeout(180_000))) last = reply;
  return last;
}

export async function call(method, request, isWrite = false) {
  if (calls < MOST_CALLS) calls += 1;
  else await new Promise((resolve, reject) => waiting.push({ resolve, reject, isWrite }));
  try {
    return await callNow(method, request);
  } finally {
    if (waiting.length) waiting.shift().resolve();
    else calls -= 1;
  }
}

/** A Start that is still waiting here would otherwise follow the Stop that was meant to end it. */
export function dropWaitingWrites() {
  for (const entry of waiting.splice(0)) {
    if (entry.isWrite) entry.reject(new Refusal({ message: "A waiting request was dropped." }));
    else waiting.push(entry);
  }
}

/** Runs `work` now, or once more after the run in hand, however often it is asked meanwhile. */
export function coalesced(work, gap = 40) {
  let isRunning = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    try {
      while (isWanted) {
        isWanted = false;
        await Promise.all([work(), pause(gap)]);
      }
    } finally {
      isRunning = false;
    }
  };
}

export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
