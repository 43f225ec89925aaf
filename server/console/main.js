// The frame: the header with its alarms and its Stops, and signing in.
import { stop } from "./actions.js";
import { setToken } from "./api.js";
import { bench, follow, on } from "./bench.js";
import { byId, html, onSubmit, prose, update } from "./dom.js";
import { short } from "./words.js";
import "./bench/view.js";
import "./keys.js";
import "./results/view.js";
import "./station/view.js";

let outage;
// By device. Each stays until a Stop of that device succeeds.
const failedStops = new Map();

function showAlarms() {
  const tripped = [...bench.devices.values()].filter((each) => short(each.state) === "tripped");
  const lost = `Connection lost: ${outage?.message}. What is shown may be out of date, and Stop may not get through. Trying again…`;
  const alarms = [
    ...new Set(failedStops.values()),
    ...(outage && byId("sign-in").hidden ? [lost] : []),
    ...tripped.map(({ name, cause }) => `${name} has tripped: ${cause}.`),
  ];
  update(
    byId("alarms"),
    alarms.map((text) => html("p", {}, prose(text))),
  );
}

on("link", (error) => {
  outage = error;
  const needsToken = error?.reason === "UNIDENTIFIED";
  byId("sign-in").hidden = !needsToken;
  byId("sign-in-cause").textContent = error?.message.includes("--cert")
    ? "This station wants a token."
    : `${error?.message}.`;
  document.querySelector("main").hidden = needsToken || !bench.devices.size;
  document.querySelector("main").inert = Boolean(error);
  byId("link").textContent = needsToken ? "Signed out" : error ? "No connection" : "Live";
  byId("link").className = `lamp ${error ? "bad" : "good"}`;
  showAlarms();
  if (error) return;
  document.title = `${bench.station} · crtbench`;
  byId("station").textContent = bench.station;
  byId("caller").textContent = `${bench.caller.name} · ${short(bench.caller.role, 1)}`;
});

on("stopped", ({ device, alarm }) => {
  if (alarm) failedStops.set(device, alarm);
  else if (device) failedStops.delete(device);
  else failedStops.clear();
  showAlarms();
});

on("change", () => {
  byId("stop").textContent = `Stop ${bench.selected}`;
  showAlarms();
});

byId("stop").onclick = () => stop(bench.device?.name);
byId("stop-all").onclick = () => stop();
for (const button of document.querySelectorAll("header .stop")) {
  // The keyboard keeps its place.
  button.onmousedown = (event) => event.preventDefault();
}
onSubmit(byId("sign-in"), () => {
  setToken(byId("token").value);
  byId("token").value = "";
});
// The header and the footer grow with their alarms and warnings, and must never hide the page's ends.
for (const edge of ["header", "footer"]) {
  const note = ([{ target }]) =>
    document.documentElement.style.setProperty(`--${edge}`, `${target.offsetHeight}px`);
  new ResizeObserver(note).observe(document.querySelector(edge));
}
follow();
