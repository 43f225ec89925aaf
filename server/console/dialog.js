// Asks before something that is hard to take back.
import { stop } from "./actions.js";
import { bench } from "./bench.js";
import { byId, cautions, prose, show } from "./dom.js";
import { say } from "./messages.js";

/** On the bench, what is agreed for one set must not be done to the next. */
function subject() {
  return document.body.dataset.view === "bench" && `${bench.selected}/${bench.device.unit}`;
}

/**
 * Gives `{ reason }` if the user agrees. `points` are listed under the text, and `label` names the
 * box if it is for something other than a reason, or is false for no box. The question is
 * withdrawn once `holds` gives false.
 */
export function ask(title, text, verb, options = {}) {
  const { isRequired = false, points = [], label, holds = () => true } = options;
  const dialog = byId("question");
  if (dialog.open) return Promise.resolve();
  byId("question-title").textContent = title;
  show(byId("question-text"), prose(text), cautions(points));
  byId("question-yes").textContent = verb;
  byId("question-label").textContent = label || "Reason, for the log";
  byId("question-label").parentElement.hidden = label === false;
  const reason = Object.assign(byId("question-reason"), { value: "", required: isRequired });
  dialog.returnValue = "";
  dialog.showModal();
  // So that a stray Enter does no harm.
  (isRequired ? reason : byId("question-no")).focus();
  const asked = subject();
  const isCurrent = () => subject() === asked && holds();
  const watch = setInterval(() => isCurrent() || dialog.close(), 200);
  return new Promise((resolve) => {
    dialog.onclose = () => {
      clearInterval(watch);
      if (!isCurrent()) say(`“${title}” no longer applies, so nothing was sent for it.`, true);
      resolve(isCurrent() && dialog.returnValue === "yes" && { reason: reason.value });
    };
  });
}

// The second half of a double tap must not agree to what the first half has opened.
byId("question-yes").onclick = (event) => {
  if (event.detail > 1) event.preventDefault();
};
byId("question-no").onclick = () => byId("question").close();
// The dialog covers the other Stop buttons.
byId("question-stop").onclick = () => {
  byId("question").close();
  stop();
};
