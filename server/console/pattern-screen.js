// The pattern generator's screen: what is on it, and keeping it full and awake.
import { byId } from "./dom.js";

// A frame's callback runs before its paint, and the compositor may be two frames behind that.
const FRAMES_TO_SCREEN = 4;

const canvas = byId("screen");
let painter;

function paint() {
  painter?.(canvas.getContext("2d", { alpha: false }));
}

export function hasPattern() {
  return !canvas.hidden;
}

/** Takes the pattern down, since no text may lie over one. */
export function showNotice(text, wantsToken = false) {
  canvas.hidden = true;
  byId("notice").hidden = false;
  byId("token-form").hidden = !wantsToken;
  if (byId("state").textContent !== text) byId("state").textContent = text;
}

/** Returns once the pattern has been painted. A hidden tab paints nothing, so there it waits. */
export async function showPattern(name, draw) {
  painter = draw;
  byId("notice").hidden = true;
  canvas.hidden = false;
  canvas.setAttribute("aria-label", name);
  paint();
  for (let frame = 0; frame < FRAMES_TO_SCREEN; frame += 1) {
    await new Promise(requestAnimationFrame);
  }
}

/** One pixel of the canvas for each of the screen's, whatever the zoom. */
const sizer = new ResizeObserver(([{ devicePixelContentBoxSize, contentBoxSize }]) => {
  const [{ inlineSize, blockSize }] = devicePixelContentBoxSize ?? contentBoxSize;
  const scale = devicePixelContentBoxSize ? 1 : devicePixelRatio;
  canvas.width = Math.round(inlineSize * scale);
  canvas.height = Math.round(blockSize * scale);
  paint();
});
const knowsDevicePixels = "devicePixelContentBoxSize" in ResizeObserverEntry.prototype;
sizer.observe(canvas, { box: knowsDevicePixels ? "device-pixel-content-box" : "content-box" });

/** The browser may refuse, and it drops the lock whenever the tab is hidden. */
function stayAwake() {
  if (!document.hidden) navigator.wakeLock?.request("screen").catch(() => {});
}

function fillScreen(event) {
  const isShortcut = event.ctrlKey || event.altKey || event.metaKey;
  const isForBrowser = isShortcut || /^(Escape|Tab|F\d+)$/.test(event.key);
  if (document.fullscreenElement || isForBrowser || event.target.closest("form")) return;
  document.documentElement.requestFullscreen?.({ navigationUI: "hide" }).catch(() => {});
}

document.addEventListener("click", fillScreen);
document.addEventListener("keydown", fillScreen);
document.addEventListener("visibilitychange", stayAwake);
document.addEventListener("fullscreenchange", stayAwake);
stayAwake();
