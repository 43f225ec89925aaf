// One control's final values, day by day.
import { call, callForAll } from "../api.js";
import { bench } from "../bench.js";
import { byId, offer, remark } from "../dom.js";
import { figures } from "../numbers.js";
import { count, inMode } from "../words.js";
import { bySeries, chart } from "./chart.js";
import { choices, panel } from "./panel.js";

const [LEAST_DAYS, MOST_DAYS] = [7, 365];
const [chipList, fieldList] = ["results-chip", "results-control"].map(byId);

/** A line's other stations may have chips that this one lacks. */
async function showChoices() {
  const { stations = [] } = await call("LineService/ListStations").catch(() => ({}));
  const devices = [...bench.devices.values(), ...stations.flatMap(({ devices }) => devices)];
  const chips = [...new Set(devices.map(({ chip }) => chip))];
  offer(
    chipList,
    chips.map((chip) => [chip, chip.toUpperCase()]),
  );
  const { controls } = await call("DeviceService/Describe", { chip: chipList.value });
  const kept = controls.filter(({ map }) => /PLAIN|GUARDED/.test(map.class));
  kept.sort((one, other) => one.place - other.place);
  offer(
    fieldList,
    kept.map(({ name, label }) => [name, `${label} (${name})`]),
  );
}

function point({ station, device, mode, simulated, day, units, lowest, mean, highest }) {
  return {
    series: inMode(`${station} ${device}`, mode) + (simulated ? ", simulated" : ""),
    time: Date.parse(day),
    value: mean,
    span: [lowest, highest],
    title: `${day}: ${count(units, "unit")}, mean ${figures(mean, 4)}, from ${lowest} to ${highest}`,
  };
}

const load = panel("results-spread", async (width) => {
  await showChoices();
  const { hours, station } = choices();
  const days = hours ? Math.max(LEAST_DAYS, Math.ceil(hours / 24)) : MOST_DAYS;
  const request = { station, chip: chipList.value, field: fieldList.value, days };
  const points = (await callForAll("LineService/ListSpread", request)).map(({ spread }) =>
    point(spread),
  );
  if (!points.length) return remark(`No unit had this chip adjusted in the last ${days} days.`);
  const title = `${fieldList.selectedOptions[0].text}, day by day`;
  return [
    remark(
      `The mean and the range of the final codes on each of the last ${days} days (UTC), for every model.`,
    ),
    chart({
      title,
      series: bySeries(points),
      isDaily: true,
      width,
    }),
  ];
});

chipList.onchange = load;
fieldList.onchange = load;
