// The frame: the header with its alarms, signing in, the rack of devices and the pages.
import { stop } from "./actions.js";
import { setToken } from "./api.js";
import { bench, emit, follow, on, select } from "./bench.js";
import { byId, html, markTab, onSubmit, steerTabs } from "./dom.js";
import { holder, isAlarm, short } from "./words.js";
import "./alignment.js";
import "./controls.js";
import "./device.js";
import "./keys.js";
import "./log.js";
import "./profiles.js";
import "./tube.js";
import "./unit.js";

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
  // Left alone if it is the same, or a screen reader would say it again and again.
  if (byId("alarms").textContent !== alarms.join("")) {
    byId("alarms").replaceChildren(...alarms.map((text) => html("p", {}, text)));
  }
}

function tile(device) {
  const state = short(device.state);
  const lamp = ({ name }) => {
    const isOn = device.status?.flags[name];
    const kind = isAlarm(name) ? "bad" : "good";
    return html("i", { class: `lamp ${isOn ? kind : ""}`, title: `${name}: ${isOn ?? "unknown"}` });
  };
  const flags = bench.chips.get(device.name).status.filter((each) => each.max === 1);
  return [
    html("strong", {}, device.name),
    html("span", { class: `state lamp ${state}` }, state),
    html("small", { class: "unit" }, device.unit ? `Unit ${device.unit}` : "No unit"),
    html(
      "small",
      { class: "holder" },
      device.lease ? `Held by ${holder(device.lease)}` : "Not held",
    ),
    html("span", { class: "dots", "aria-hidden": "true" }, flags.map(lamp)),
  ];
}

function showRack() {
  const rack = byId("rack");
  while (rack.children.length > bench.devices.size) rack.lastChild.remove();
  for (const [index, device] of [...bench.devices.values()].entries()) {
    const tab = rack.children[index] ?? rack.appendChild(html("button", { role: "tab" }));
    const parts = tile(device);
    // Rebuilding a tile in the middle of a click would swallow the click.
    if (!parts.every((part, place) => part.isEqualNode(tab.children[place] ?? null))) {
      tab.replaceChildren(...parts);
    }
    tab.onclick = () => select(device.name);
    markTab(tab, device.name === bench.selected);
  }
}

const pages = [...document.querySelectorAll("#work > [role=tabpanel]")];

function showPage(shown) {
  for (const [index, page] of pages.entries()) {
    page.hidden = page !== shown;
    markTab(byId("pages").children[index], page === shown);
  }
  if (bench.device) emit("page");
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
  showRack();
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
for (const page of pages) {
  const attributes = { role: "tab", "aria-controls": page.id, onclick: () => showPage(page) };
  byId("pages").append(html("button", attributes, page.getAttribute("aria-label")));
}
steerTabs(byId("rack"));
steerTabs(byId("pages"));
showPage(pages[0]);
follow();
