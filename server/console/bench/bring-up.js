// The Bring-up page: the service Start, and the indicator for the screen grid (G2).
import { operate, options, write } from "../actions.js";
import { call } from "../api.js";
import { bench, on } from "../bench.js";
import { byId, cautions, html, onPress, prose, setEnabled, update } from "../dom.js";
import { causeOf, complain } from "../messages.js";
import { short } from "../words.js";

// The chips whose status can tell how G2 stands.
const SERVICES = { stv2162: "stv2162.v1.Stv2162Service", cxa1870s: "cxa1870s.v1.Cxa1870sService" };
const ADVICE = { wait: "Hold still", up: "▲ Turn G2 up", down: "▼ Turn G2 down", there: "● There" };

// By device: the `seq` of the indicator's first record while it lasts, and what to show.
const indicators = new Map();

function indication({ advice, counters, doubt }) {
  const kind = doubt ? "wait" : short(advice);
  const counter = ([name, code]) => {
    const { label, max } = bench.chip.status.find((each) => each.name === name) ?? {};
    return html("label", {}, label ?? name, html("meter", { value: code, max }), `${code}`);
  };
  return [
    html("strong", { class: kind }, ADVICE[short(advice)] ?? ADVICE.wait),
    cautions(doubt ? [doubt] : []),
    Object.entries(counters).sort().reverse().map(counter),
  ];
}

function ending({ ending, summary, restored }) {
  const word = { passed: "Passed", failed: "Did not pass" }[short(ending)] ?? "Cut short";
  const left = restored ? [] : ["The fields that it borrowed were not put back. Press Resync."];
  return [html("p", {}, html("b", {}, `${word}: `), prose(summary)), cautions(left)];
}

function showPage() {
  const { name, chip, state, simulated } = bench.device;
  const { isOn, seq, g2, result, cause } = indicators.get(name) ?? {};
  setEnabled(byId("service-start"), short(state) === "stopped");
  byId("g2").hidden = !SERVICES[chip];
  byId("g2-none").hidden = Boolean(SERVICES[chip]);
  byId("g2-knob").hidden = !simulated;
  byId("g2-run").textContent = isOn ? "Finish" : "Show which way to turn";
  setEnabled(byId("g2-run"), isOn ? Boolean(seq) : short(state) === "running");
  const outcome = cause ? cautions([cause]) : result && ending(result);
  update(byId("g2-indicator"), isOn ? g2 && indication(g2) : outcome);
}

async function indicate({ name: device, chip, unit }) {
  const indicator = { isOn: true, unit };
  indicators.set(device, indicator);
  showPage();
  try {
    const request = { device, options: options(device) };
    const { signal } = new AbortController();
    for await (const { event } of operate(`${SERVICES[chip]}/AdjustG2`, request, signal)) {
      const isFirst = event.g2 && !indicator.g2;
      Object.assign(indicator, event, event.began && { seq: event.began.record.seq });
      showPage();
      if (isFirst) byId("g2-indicator").scrollIntoView({ block: "nearest" });
    }
  } catch (error) {
    indicator.cause = causeOf(error);
  }
  indicator.isOn = false;
  showPage();
}

on("change", (record) => {
  // What was found of one set says nothing of the next.
  if (record?.action === "unit_begin" && !indicators.get(record.device)?.isOn) {
    indicators.delete(record.device);
  }
  // An outage may have hidden that record.
  for (const [device, { isOn, unit }] of indicators) {
    const now = bench.devices.get(device)?.unit;
    if (!isOn && now && now !== unit) indicators.delete(device);
  }
  showPage();
});
onPress(byId("service-start"), () =>
  write("DeviceService/ServiceStart", { device: bench.selected }),
);
onPress(byId("g2-run"), () => {
  const { isOn, seq } = indicators.get(bench.selected) ?? {};
  if (!isOn) return indicate(bench.device);
  call("DeviceService/EndProcedure", { device: bench.selected, began_seq: seq }).catch(complain);
});
for (const button of byId("g2-knob").querySelectorAll("button")) {
  const turn = () => ({ device: bench.selected, screen_grid: Number(button.value) });
  onPress(button, () => call("SimulatorService/Inject", turn()).catch(complain));
}
