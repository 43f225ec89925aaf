// What an EEPROM was last seen to hold, and how that differs from another image.
import { call, coalesced } from "../api.js";
import { byId, cautions, html, remark, show, table } from "../dom.js";
import { decode } from "../files.js";
import { causeOf } from "../messages.js";
import { count, hexDigits, inMode } from "../words.js";
import { hexView } from "./hex-view.js";

// The `record` that read the part, the `other` image and its name, and the `map`. Each may be absent.
let wanted = {};

async function comparison(image, { name, image: b }, map) {
  const { differences, bytes, notes } = await call("EepromService/DiffImages", {
    a: image,
    b,
    map,
  });
  const { content } = await call("EepromService/DescribeImage", { image: b });
  const row = ({ at, name, mode, a, b }) => [
    html("code", {}, hexDigits(at, 3)),
    name ? inMode(name, mode) : "not in the map",
    a,
    b,
  ];
  const summary = bytes
    ? `differs from ${name} in ${count(bytes, "byte")}`
    : `is the same as ${name}`;
  const parts = [
    html("h3", {}, `The EEPROM ${summary}.`),
    cautions(notes),
    bytes > 0 && table(["At", "What", "In the EEPROM", `In ${name}`], differences.map(row)),
  ];
  return { parts, bytes: decode(content) };
}

async function contents({ record, other, map }) {
  if (!record) return remark("Press Read to see what it holds.");
  const image = { after_seq: record.seq };
  const { content, entries, notes } = await call("EepromService/DescribeImage", { image, map });
  const failed = (error) => ({
    parts: cautions([`${other.name} cannot be compared: ${causeOf(error)}`]),
  });
  const compared = other && (await comparison(image, other, map).catch(failed));
  const time = new Date(record.time).toLocaleTimeString("en-GB");
  return [
    compared?.parts,
    remark(`As read at ${time}, in record ${record.seq}.`),
    !compared?.bytes && cautions(notes),
    hexView(decode(content), entries, compared?.bytes),
  ];
}

const load = coalesced(async () => {
  const asked = wanted;
  const parts = await contents(asked).catch((error) => cautions([causeOf(error)]));
  if (asked === wanted) show(byId("eeprom-contents"), parts);
});

/** Whatever `change` leaves out stays as it was. */
export function showContents(change) {
  wanted = { ...wanted, ...change };
  load();
}
