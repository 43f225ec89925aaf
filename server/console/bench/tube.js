// The picture on a simulated device's tube, and the faults that can be injected into it.
import { call, coalesced } from "../api.js";
import { bench, on } from "../bench.js";
import { byId, html, isShown, onPress } from "../dom.js";
import { complain, say } from "../messages.js";
import { isAlarm, short } from "../words.js";

// A picture of the right size fills this much of the glass.
const FILL = 0.86;

const pen = byId("tube").getContext("2d");
let isPowered = true;
let hasSync = true;

function colour({ red, green, blue }) {
  const level = (light) => Math.round(255 * Math.min(1, 0.8 * light) ** (1 / 2.2));
  return `rgb(${[red, green, blue].map(level)})`;
}

function trace(points) {
  const { width, height } = pen.canvas;
  pen.beginPath();
  for (const { x, y } of points)
    pen.lineTo(((1 + FILL * x) * width) / 2, ((1 - FILL * y) * height) / 2);
}

function drawField(grid, columns, light) {
  const reversed = (line) => [...line].reverse();
  trace([...grid[0], ...columns.at(-1), ...reversed(grid.at(-1)), ...reversed(columns[0])]);
  pen.fillStyle = colour(light);
  pen.fill();
}

function drawPattern(grid, columns, greys, lit) {
  Object.assign(pen, { strokeStyle: colour(greys.at(-1)), lineWidth: 2.2, lineJoin: "round" });
  Object.assign(pen, { shadowColor: pen.strokeStyle, shadowBlur: lit ? 7 : 0 });
  // Every other line of the mesh is drawn. The rest make the curves smooth.
  const drawn = (lines) => lines.filter((_, index) => index % 2 === 0);
  for (const line of [...drawn(grid), ...drawn(columns)]) {
    trace(line);
    pen.stroke();
  }
  pen.shadowBlur = 0;
  for (const [index, grey] of greys.entries()) {
    const side = (column) => columns[column].slice(10, 15);
    trace([...side(4 + 3 * index), ...side(7 + 3 * index).reverse()]);
    pen.globalCompositeOperation = "destination-out";
    pen.globalAlpha = 1;
    pen.fill();
    Object.assign(pen, {
      globalCompositeOperation: "source-over",
      globalAlpha: lit ? 1 : 0.3,
      fillStyle: colour(grey),
    });
    pen.fill();
  }
}

function draw({ rows, greys, lit }) {
  const grid = rows.map((row) => row.points);
  const columns = grid[0].map((_, index) => grid.map((row) => row[index]));
  pen.reset();
  pen.globalAlpha = lit ? 1 : 0.3;
  // Black and white look alike when the chip has replaced the picture, as with a blue screen.
  if (colour(greys[0]) === colour(greys.at(-1))) drawField(grid, columns, greys[0]);
  else drawPattern(grid, columns, greys, lit);
  // Marks on the glass, where the picture's corners belong.
  Object.assign(pen, { globalAlpha: 1, strokeStyle: "#f0b449", lineWidth: 2.5 });
  for (const [x, y] of [-1, 1].flatMap((x) => [-1, 1].map((y) => [x, y]))) {
    trace([
      { x: x * 0.93, y },
      { x, y },
      { x, y: y * 0.91 },
    ]);
    pen.stroke();
  }
}

const load = coalesced(async () => {
  if (!bench.isLive || !isShown(pen.canvas)) return;
  // A lost connection has its own alarm.
  const picture = await call("SimulatorService/GetPicture", { device: bench.selected }).catch(
    () => {},
  );
  if (!picture) return;
  draw(picture);
  isPowered = picture.powered;
  power.textContent = isPowered ? "Cut power" : "Restore power";
  const dark = short(bench.device.state) === "running" ? "blanked" : "outputs off";
  const why = isPowered ? `${dark}, so shown faintly` : "no power";
  byId("tube-state").textContent = picture.lit ? "Simulated" : `Simulated · ${why}`;
});

function fault(label, event) {
  const button = html("button", { type: "button" }, label);
  onPress(button, async () => {
    const [device, what] = [bench.selected, button.textContent];
    try {
      await call("SimulatorService/Inject", { device, ...event() });
      say(`${device}: injected “${what}”`);
      load();
    } catch (error) {
      complain(error);
    }
  });
  byId("faults").append(button);
  return button;
}

const trip = fault("Trip X-ray", () => ({ trip: {} }));
fault("Fail next write", () => ({ nack: { count: 4 } }));
fault("Toggle sync", () => {
  hasSync = !hasSync;
  return { sync: { horizontal: hasSync, vertical: hasSync } };
});
const power = fault("Cut power", () => ({ power: !isPowered }));

on("select", () => {
  byId("simulator").hidden = !bench.device.simulated;
  const alarm = bench.chip.status.find(({ name }) => isAlarm(name));
  Object.assign(trip, {
    hidden: !alarm,
    textContent: alarm?.name.includes("x_ray") ? "Trip X-ray" : "Trip overload",
  });
});
on("change", load);
on("page", load);
// A fault that another client injects into a chip with no status makes no change.
setInterval(load, 2000);
