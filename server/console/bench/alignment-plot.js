// The chosen device's last alignment, whoever ran it, as its records tell it.
import { coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { byId, html, isShown, prose, show, svg, table, update } from "../dom.js";
import { complain } from "../messages.js";
import { limitsOf, reading } from "../numbers.js";
import { recordsSince } from "./records.js";

const AREA = { left: 52, right: 704, top: 14, bottom: 282 };
// A one-sided target has no tolerance, so this share of its limit stands in for one.
const ONE_SIDED_TOLERANCE = 0.05;

/** Oldest first. One from before the unit was begun is another set's. */
async function lastAlignment(device) {
  const records = await recordsSince(device, ({ action }) => /^(align|unit)_begin$/.test(action));
  return records[0]?.action === "align_begin" ? records : [];
}

/** In tolerances, so that ±1 passes. A one-sided target nears 0 as it gets clear of its limit. */
function errorOf({ value, low, high }) {
  if (low !== undefined && high !== undefined) return (2 * value - low - high) / (high - low);
  const [limit, side] = low === undefined ? [high, 1] : [low, -1];
  const excess = (side * (value - limit)) / (Math.abs(limit) * ONE_SIDED_TOLERANCE || 1);
  return side * (excess > 0 ? 1 + excess : Math.exp(excess));
}

/** The scale is straight near the band and logarithmic far from it. */
function plot(readings) {
  const extent = Math.asinh(
    Math.max(4, ...readings.flat().map((each) => Math.abs(errorOf(each)))) * 1.2,
  );
  const count = Math.max(readings.length, 6);
  const x = (index) => AREA.left + 16 + ((AREA.right - AREA.left - 32) * index) / (count - 1);
  const y = (error) => AREA.top + ((AREA.bottom - AREA.top) * (1 - Math.asinh(error) / extent)) / 2;
  const levels = [0, 1, 3, 10, 30, 100, 1000].filter((level) => Math.asinh(level) < extent);
  const rule = (level) => [
    svg("line", { x1: AREA.left, x2: AREA.right, y1: y(level), y2: y(level) }),
    svg("text", { x: AREA.left - 8, y: y(level) + 4, "text-anchor": "end" }, `${level}`),
  ];
  const numbers = [...Array(count).keys()].filter((index) => index % Math.ceil(count / 20) === 0);
  const trace = (_, target) => {
    const points = readings.map((reading, index) => [x(index), y(errorOf(reading[target]))]);
    const dots = points.map(([cx, cy]) => svg("circle", { cx, cy, r: 3.5 }));
    return svg(
      "g",
      { class: `trace ink-${target % 10}` },
      svg("polyline", { points: points.join(" ") }),
      dots,
    );
  };
  const middle = { "text-anchor": "middle" };
  return [
    svg("rect", { x: AREA.left, width: AREA.right - AREA.left, y: y(1), height: y(-1) - y(1) }),
    ...[...new Set(levels.flatMap((level) => [level, -level]))].flatMap(rule),
    ...numbers.map((index) => svg("text", { ...middle, x: x(index), y: 298 }, `${index + 1}`)),
    svg("text", { ...middle, x: (AREA.left + AREA.right) / 2, y: 315 }, "reading"),
    svg("text", { ...middle, transform: "translate(14 148) rotate(-90)" }, "error, in tolerances"),
    ...(readings[0] ?? []).map(trace),
  ];
}

function verdict(records, count) {
  if (!records.length) return "No recent alignment.";
  const { recipe } = records[0].details;
  const end = records.find((record) => record.action === "align_end")?.details;
  if (!end) return `${recipe}: reading ${count}, with no verdict yet…`;
  return end.verdict === "pass"
    ? `${recipe} passed on reading ${count}.`
    : `${recipe} failed: ${end.cause}.`;
}

const load = coalesced(async () => {
  if (!isShown(byId("alignment"))) return;
  const records = (await lastAlignment(bench.selected).catch(complain)) ?? [];
  const withRounding = ({ measurements, rounded_values }) =>
    measurements.map((each, at) => ({ ...each, rounded: rounded_values[at] }));
  const readings = records.filter((each) => each.action === "align_reading").map(withRounding);
  update(byId("align-verdict"), prose(verdict(records, readings.length)));
  const notes = records.find((each) => each.action === "align_end")?.details.notes;
  show(byId("align-notes"), notes && prose(`Notes: ${notes}.`));
  byId("plot").toggleAttribute("hidden", !readings.length);
  byId("plot").replaceChildren(...plot(readings));
  const row = (last, target) => {
    const name = html("span", { class: `key ink-${target % 10}` }, last.name);
    return [name, limitsOf(last), readings[0][target].rounded, reading(last, last.rounded)];
  };
  const rows = (readings.at(-1) ?? []).map(row);
  byId("align-readings").replaceChildren(
    rows.length ? table(["Target", "Passes", "First", "Last"], rows) : "",
  );
}, 100);

on("select", load);
on("page", load);
on("change", (record) => /^align|^unit_begin$/.test(record?.action) && load());
