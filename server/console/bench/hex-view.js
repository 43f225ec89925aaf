// An EEPROM's contents, sixteen bytes to a row, with the names that a map gives them.
import { html } from "../dom.js";
import { hexDigits, inMode } from "../words.js";

const WIDTH = 16;

function meaning({ label, name, mode, value }) {
  const field = name.includes(".") && [" ", html("code", {}, name)];
  return [inMode(label, mode), field, " = ", html("b", {}, value)];
}

/** Rows that only repeat the one before are folded, so that a 64 KiB part stays short. */
export function hexView(bytes, entries, other) {
  const digits = bytes.length > 0x1000 ? 4 : 3;
  const named = new Map();
  for (const entry of entries) {
    for (const at of entry.at) named.set(at, [...(named.get(at) ?? []), entry]);
  }
  const differs = (at) => other !== undefined && other[at] !== bytes[at];
  const cell = (at) => {
    const title = named.get(at)?.map(({ label, mode }) => inMode(label, mode));
    const text = hexDigits(bytes[at]);
    const attributes = { class: title ? "named" : false, title: title?.join(", ") ?? false };
    return html("td", attributes, differs(at) ? html("mark", {}, text) : text);
  };
  const wide = (...content) => html("tr", {}, html("td"), html("td", { colspan: WIDTH }, content));
  const label = (entry) =>
    html("li", {}, html("code", {}, hexDigits(entry.at[0], digits)), " ", meaning(entry));

  const rows = [];
  let folded = 0;
  const unfold = () => {
    if (folded) rows.push(wide(html("small", {}, `the same for ${folded * WIDTH} more bytes`)));
    folded = 0;
  };
  for (let first = 0; first < bytes.length; first += WIDTH) {
    const row = Array.from({ length: WIDTH }, (_, column) => first + column);
    if (row.every((at) => bytes[at] === bytes[at - WIDTH] && !named.has(at) && !differs(at))) {
      folded += 1;
      continue;
    }
    unfold();
    const own = entries.filter(({ at }) => row.includes(at[0]));
    rows.push(
      html("tr", {}, html("th", { scope: "row" }, hexDigits(first, digits)), row.map(cell)),
    );
    if (own.length) rows.push(wide(html("ul", {}, own.map(label))));
  }
  unfold();
  const columns = Array.from({ length: WIDTH }, (_, column) => hexDigits(column, 1));
  const header = ["At", ...columns].map((text) => html("th", { scope: "col" }, text));
  return html(
    "table",
    { class: "hex" },
    html("thead", {}, html("tr", {}, header)),
    html("tbody", {}, rows),
  );
}
