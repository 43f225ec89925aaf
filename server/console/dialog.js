// Asks before something that is hard to take back.
import { stop } from "./actions.js";
import { byId, cautions, prose, show } from "./dom.js";

/**
 * Gives `{ reason }` if the user agrees. `points` are listed under the text, and `label` names the
 * box if it is for something other than a reason, or is false for no box.
 */
export function ask(title, text, verb, { isRequired = false, points = [], label } = {}) {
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
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes" && { reason: reason.value });
  });
}

byId("question-no").onclick = () => byId("question").close();
// The dialog covers the other Stop buttons.
byId("question-stop").onclick = () => {
  byId("question").close();
  stop();
};
