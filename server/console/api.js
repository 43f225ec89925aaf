// Calls the server's gRPC methods, as JSON.

const TOKEN = "crtbench-token";
// A browser opens six connections to one server. The rest are for the status stream and for Stop.
const MOST_CALLS = 3;
// Of those, a run or an alignment may keep this many for as long as it lasts.
const MOST_KEPT = 2;
// The gateway sends an empty line after each 10 s of quiet.
const SILENCE = 25_000;

let calls = 0;
let kept = 0;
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

/**
 * Gives each reply of a method, such as "DeviceService/Watch", or a chip's own, such as
 * "stv2162.v1.Stv2162Service/AdjustG2". `onData` hears of any sign of life.
 */
export async function* stream(method, request, signal, onData) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/crtbench.${method.includes(".") ? "" : "v1."}${method}`, {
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

/** The same for a stream that lasts. It fails if the server falls silent. */
export async function* lasting(method, request, signal) {
  const own = new AbortController();
  let alarm;
  const onData = () => {
    clearTimeout(alarm);
    alarm = setTimeout(() => own.abort(), SILENCE);
  };
  onData();
  try {
    yield* stream(method, request, AbortSignal.any([signal, own.signal]), onData);
  } finally {
    clearTimeout(alarm);
    own.abort();
  }
}

async function collect(method, request) {
  const replies = [];
  // Longer than any Start. It frees the connection if the server has lost its power.
  for await (const reply of stream(method, request, AbortSignal.timeout(180_000))) {
    replies.push(reply);
  }
  return replies;
}

/** Gives a method's last reply, and never waits its turn. */
export async function callNow(method, request = {}) {
  return (await collect(method, request)).at(-1);
}

async function takeTurn(isWrite) {
  if (calls < MOST_CALLS) calls += 1;
  else await new Promise((resolve, reject) => waiting.push({ resolve, reject, isWrite }));
}

function endTurn() {
  if (waiting.length) waiting.shift().resolve();
  else calls -= 1;
}

/** Gives all of a method's replies, once a connection is free. */
export async function callForAll(method, request = {}, isWrite = false) {
  await takeTurn(isWrite);
  return collect(method, request).finally(endTurn);
}

/** Gives a method's last reply, once a connection is free. */
export async function call(method, request, isWrite) {
  return (await callForAll(method, request, isWrite)).at(-1);
}

/** A lasting stream that counts against the page's connections, so that Stop always has one. */
export async function* keep(method, request, signal, isWrite = false) {
  if (kept >= MOST_KEPT) {
    const message = "This window has a run, an alignment or a G2 indicator going. End one first.";
    throw new Refusal({ message });
  }
  kept += 1;
  try {
    await takeTurn(isWrite);
    try {
      yield* lasting(method, request, signal);
    } finally {
      endTurn();
    }
  } finally {
    kept -= 1;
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
