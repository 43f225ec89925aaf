// A unit's report, to read, print or save. The server makes the document.
import { call } from "./api.js";
import { byId, onPress } from "./dom.js";
import { save } from "./files.js";
import { complain } from "./messages.js";
import { showView } from "./views.js";

let shown;

/** Gives the document once it is in the frame, or nothing if it could not be had. */
async function load(frame, serial) {
  const request = { serial, format: "REPORT_FORMAT_HTML" };
  const reply = await call("ResultService/RenderReport", request).catch(complain);
  if (!reply) return undefined;
  URL.revokeObjectURL(frame.src);
  await new Promise((resolve) => {
    frame.onload = resolve;
    frame.src = URL.createObjectURL(new Blob([reply.document], { type: "text/html" }));
  });
  return reply.document;
}

export async function showReport(serial) {
  const opener = document.activeElement;
  const text = await load(byId("report"), serial);
  if (!text) return;
  shown = { serial, text, opener };
  byId("report-title").textContent = `Report of unit ${serial}`;
  showView("report");
  byId("report-close").focus();
}

/** It prints from a frame that is not seen, so the page stays ready for the next scan. */
export async function printReport(serial) {
  if (await load(byId("printer"), serial)) byId("printer").contentWindow.print();
}

onPress(byId("report-print"), () => byId("report").contentWindow.print());
onPress(byId("report-save"), () => save(`${shown.serial}.html`, shown.text));
onPress(byId("report-close"), () => {
  showView();
  shown.opener.focus();
});
