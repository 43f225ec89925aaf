// Draws the test patterns, in whole pixels of a canvas.

const COLOURS = new Map([
  ["white", "#fff"],
  ["black", "#000"],
  ["red", "#f00"],
  ["green", "#0f0"],
  ["blue", "#00f"],
]);
// The cells are square on a 4:3 screen. Even counts put a line through the centre.
const COLUMNS = 16;
const ROWS = 12;
const DOT_SIZE = 2;

export const PATTERN_NAMES = `grey0 to grey100, ${[...COLOURS.keys()].join(", ")}, crosshatch and dots`;

function field(colour) {
  return (pen) => {
    pen.fillStyle = colour;
    pen.fillRect(0, 0, pen.canvas.width, pen.canvas.height);
  };
}

/** Where the lines are. The first and the last lie on the outermost pixels. */
function lines(pixels, cells) {
  return Array.from({ length: cells + 1 }, (_, line) => Math.round((line * (pixels - 1)) / cells));
}

function crosshatch(pen) {
  const { width, height } = pen.canvas;
  field("#000")(pen);
  pen.fillStyle = "#fff";
  for (const x of lines(width, COLUMNS)) pen.fillRect(x, 0, 1, height);
  for (const y of lines(height, ROWS)) pen.fillRect(0, y, width, 1);
}

function dots(pen) {
  field("#000")(pen);
  pen.fillStyle = "#fff";
  for (const x of lines(pen.canvas.width, COLUMNS).slice(1, -1)) {
    for (const y of lines(pen.canvas.height, ROWS).slice(1, -1)) {
      pen.fillRect(x - DOT_SIZE / 2, y - DOT_SIZE / 2, DOT_SIZE, DOT_SIZE);
    }
  }
}

/** A function that draws the pattern on a 2D context, or nothing if there is no such pattern. */
export function painterOf(name) {
  if (name === "crosshatch") return crosshatch;
  if (name === "dots") return dots;
  if (COLOURS.has(name)) return field(COLOURS.get(name));
  const percent = /^grey(100|\d\d?)$/.exec(name)?.[1];
  if (percent === undefined) return undefined;
  const level = Math.round((255 * percent) / 100);
  return field(`rgb(${level} ${level} ${level})`);
}
