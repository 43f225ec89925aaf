// What is known of the bench, kept true by its status stream.
import { call, dropWaitingWrites, pause, Refusal, stream } from "./api.js";

// Three heartbeats.
const SILENCE = 6000;

export const bench = {
  devices: new Map(),
  // Each device's controls, with its own limits.
  chips: new Map(),
  // The leases that this page holds, by device.
  leases: new Map(),
  // Of every model seen. One that has since been retired must not be taken for a serial.
  modelNames: new Set(),
  selected: "",
  // In milliseconds. A Pi has no battery clock, and its records go by its own time.
  clockAhead: 0,
  isLive: false,
  get device() {
    return this.devices.get(this.selected);
  },
  get chip() {
    return this.chips.get(this.selected);
  },
  get now() {
    return Date.now() + this.clockAhead;
  },
  get isEngineer() {
    return this.caller.role === "ROLE_ENGINEER";
  },
};

const events = new EventTarget();

/**
 * "select": another device is shown, or everything is fresh. "change": something is different, with
 * the record that did it, if any. "link": why the connection is lost, or nothing. "page": another page
 * is shown. "stop": Stop was pressed. "stopped": it was answered, with an alarm if it failed. "run":
 * the Station view's run has moved on. "history": the chosen device's adjustments have been read.
 */
export function on(kind, listener) {
  events.addEventListener(kind, (event) => listener(event.detail));
}

export function emit(kind, detail) {
  events.dispatchEvent(new CustomEvent(kind, { detail }));
}

export function select(name) {
  bench.selected = bench.devices.has(name) ? name : bench.devices.keys().next().value;
  emit("select");
  emit("change");
}

export async function readModels() {
  const { models } = await call("ModelService/ListModels");
  bench.models = models.filter(({ retirement }) => !retirement);
  for (const { name } of models) bench.modelNames.add(name);
}

async function load({ devices }) {
  for (const { name } of devices) {
    bench.chips.set(name, await call("DeviceService/Describe", { device: name }));
  }
  bench.station = (await call("DeviceService/ListDevices", {})).station;
  bench.caller = await call("AccessService/GetCaller", {});
  await readModels();
  bench.devices = new Map(devices.map((device) => [device.name, device]));
  bench.isLive = true;
  if (!bench.device) bench.selected = devices[0]?.name;
  emit("link");
  select(bench.selected);
}

async function watch(connection) {
  let alarm = setTimeout(() => connection.abort(), SILENCE);
  try {
    for await (const event of stream("DeviceService/Watch", {}, connection.signal)) {
      const { time, snapshot, change } = event;
      bench.clockAhead = Date.parse(time) - Date.now();
      clearTimeout(alarm);
      alarm = setTimeout(() => connection.abort(), SILENCE);
      if (snapshot) await load(snapshot);
      if (change) {
        bench.devices.set(change.device.name, change.device);
        emit("change", change.record);
      }
    }
  } finally {
    clearTimeout(alarm);
    connection.abort();
  }
}

/** A hidden tab lets go of its connection, which a visible one may need for a Stop. */
export async function follow() {
  let connection;
  document.addEventListener("visibilitychange", () => document.hidden && connection?.abort());
  for (;;) {
    if (!document.hidden) {
      connection = new AbortController();
      const error = await watch(connection).catch((error) => error);
      bench.isLive = false;
      dropWaitingWrites();
      emit("link", error instanceof Refusal ? error : new Error("the server is not answering"));
      if (bench.device) emit("change");
    }
    await pause(500);
  }
}
