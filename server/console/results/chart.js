// A chart of values over time.
import { html, svg } from "../dom.js";
import { figures } from "../numbers.js";
import { dayAndTime } from "../words.js";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [260, 62, 24, 14, 28];
export const DAY = 86_400_000;

/** Round numbers that span these values, with room for a single one. */
function ticks(values, leastStep) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const rough = (high - low || Math.abs(high) / 50 || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, power * [1, 2, 5, 10].find((factor) => factor * power >= rough));
  const [first, last] = [Math.ceil(low / step - 1.1), Math.floor(high / step + 1.1)];
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

function timeMarks(first, last, isDaily) {
  if (!isDaily) {
    const text = (time) =>
      last - first < 600_000 ? new Date(time).toLocaleTimeString("en-GB") : dayAndTime(time);
    return [...new Set([first, (first + last) / 2, last])].map((time) => [time, text(time)]);
  }
  const days = (last - first) / DAY + 1;
  const gap = Math.ceil(days / 4);
  const times = Array.from(
    { length: Math.ceil(days / gap) },
    (_, index) => first + index * gap * DAY,
  );
  return times.map((time) => [time, new Date(time).toISOString().slice(0, 10)]);
}

/**
 * Each series has a `name` and `points`, each with a `time`, a `value` and a `title`. A point may
 * have a `span` to draw as a bar, and may be `isBad`. `limits` are drawn as lines. A daily chart is
 * one of codes.
 */
export function chart({ title, series, limits = [], isDaily = false, width }) {
  const points = series.flatMap((each) => each.points);
  const values = points.flatMap(({ value, span = [] }) => [value, ...span]);
  const levels = ticks([...values, ...limits], isDaily ? 1 : 0);
  const times = points.map(({ time }) => time);
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const share = (time) => (last > first ? (time - first) / (last - first) : 0.5);
  const x = (time) => LEFT + 40 + (width - LEFT - RIGHT - 80) * share(time);
  const y = (value) =>
    TOP + ((HEIGHT - TOP - BOTTOM) * (levels.at(-1) - value)) / (levels.at(-1) - levels[0]);
  const rule = (level, kind) =>
    svg("line", { class: kind, x1: LEFT, x2: width - RIGHT, y1: y(level), y2: y(level) });
  const level = (value) => [
    rule(value, "grid"),
    svg("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, figures(value)),
  ];
  const mark = ([time, text]) =>
    svg("text", { x: x(time), y: HEIGHT - 9, "text-anchor": "middle" }, text);
  const trace = ({ points }, index) => {
    // Side by side, or one series' bar would hide another's.
    const shift = isDaily ? 7 * (index - (series.length - 1) / 2) : 0;
    const dot = ({ time, value, span, isBad, title }) => {
      const cx = x(time) + shift;
      return [
        span && svg("line", { class: "span", x1: cx, x2: cx, y1: y(span[0]), y2: y(span[1]) }),
        svg(
          "circle",
          { class: isBad ? "bad" : false, cx, cy: y(value), r: isBad ? 5.5 : 3.5 },
          svg("title", {}, title),
        ),
      ];
    };
    const path = points.map(({ time, value }) => `${x(time) + shift},${y(value)}`).join(" ");
    return svg(
      "g",
      { class: `trace ink-${index % 10}` },
      svg("polyline", { points: path }),
      points.map(dot),
    );
  };
  const key = ({ name }, index) => html("span", { class: `key ink-${index % 10}` }, name);
  return [
    svg(
      "svg",
      { class: "plot", viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": title },
      levels.map(level),
      timeMarks(first, last, isDaily).map(mark),
      limits.map((limit) => rule(limit, "limit")),
      series.map(trace),
    ),
    html("div", { class: "row" }, series.map(key)),
  ];
}

/** Points with the same `series`, put together. */
export function bySeries(points) {
  const names = [...new Set(points.map(({ series }) => series))];
  return names.map((name) => ({ name, points: points.filter(({ series }) => series === name) }));
}
