// Readings: as a person types them, and as they are shown against their limits.
import { html } from "./dom.js";

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** Gives `{ value }`, or else `{ cause }`. A comma is refused, since 1,234 has two meanings. */
export function readNumber(typed) {
  const text = typed.trim().replace("−", "-");
  if (DECIMAL.test(text) && Number.isFinite(Number(text))) return { value: Number(text) };
  return { cause: `${text ? `“${text}” is not a number` : "it is empty"}. Type one such as 231.5` };
}

export function passes({ value, low = -Infinity, high = Infinity }) {
  return value >= low && value <= high;
}

/** Without the noise that adding a tolerance leaves in a limit's last digits. */
export function figures(number, count = 6) {
  return `${Number(number.toPrecision(count))}`;
}

export function limitsOf({ low, high }) {
  if (low === undefined) return high === undefined ? "no limits" : `at most ${figures(high)}`;
  return high === undefined ? `at least ${figures(low)}` : `${figures(low)} to ${figures(high)}`;
}

/** To four figures, or to more where fewer would put it on the other side of a limit. */
export function rounded(measurement) {
  const isTrue = (text) => passes({ ...measurement, value: Number(text) }) === passes(measurement);
  return [4, 7, 17].map((count) => figures(measurement.value, count)).find(isTrue);
}

/** A value with its unit. One that is out of limits says so in words, and not by colour alone. */
export function reading(measurement, text = rounded(measurement)) {
  const value = `${text} ${measurement.unit}`.trim();
  if (passes(measurement)) return value;
  return html("mark", {}, `${value} ${measurement.value > measurement.high ? "high" : "low"}`);
}
