// The Bench view: the rack of devices, and the pages for the chosen one.
import { bench, emit, on, select } from "../bench.js";
import { byId, html, markTab, steerTabs, update } from "../dom.js";
import { holder, isAlarm, short } from "../words.js";
import "./alignment.js";
import "./bring-up.js";
import "./controls.js";
import "./device.js";
import "./eeprom.js";
import "./log.js";
import "./mode.js";
import "./profile-import.js";
import "./profiles.js";
import "./tube.js";
import "./undo.js";
import "./unit.js";
import "./unit-record.js";

const pages = [...byId("work").querySelectorAll("[role=tabpanel]")];

function tile(device) {
  const state = short(device.state);
  const lamp = ({ name, label }) => {
    const isOn = device.status?.flags[name];
    const kind = isAlarm(name) ? "bad" : "good";
    return html("i", {
      class: `lamp ${isOn ? kind : ""}`,
      title: `${label}: ${isOn ?? "unknown"}`,
    });
  };
  const flags = bench.chips.get(device.name).status.filter((each) => each.max === 1);
  const held = device.lease ? ` · Held by ${holder(device.lease)}` : "";
  return [
    html("strong", {}, device.name),
    html("span", { class: `state lamp ${state}` }, state),
    html("small", { class: "unit" }, device.unit ? `Unit ${device.unit}` : "No unit", held),
    html("span", { class: "dots", "aria-hidden": "true" }, flags.map(lamp)),
  ];
}

function showRack() {
  const rack = byId("rack");
  while (rack.children.length > bench.devices.size) rack.lastChild.remove();
  for (const [index, device] of [...bench.devices.values()].entries()) {
    const tab = rack.children[index] ?? rack.appendChild(html("button", { role: "tab" }));
    update(tab, tile(device));
    tab.onclick = () => select(device.name);
    markTab(tab, device.name === bench.selected);
  }
}

function showPage(shown) {
  for (const [index, page] of pages.entries()) {
    page.hidden = page !== shown;
    markTab(byId("pages").children[index], page === shown);
  }
  if (bench.device) emit("page");
}

for (const page of pages) {
  const attributes = { role: "tab", "aria-controls": page.id, onclick: () => showPage(page) };
  byId("pages").append(html("button", attributes, page.getAttribute("aria-label")));
}
byId("unit-findings").onclick = () => showPage(byId("unit"));
steerTabs(byId("rack"));
steerTabs(byId("pages"));
showPage(pages[0]);
on("change", showRack);
