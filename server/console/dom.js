// Builds elements. Text only ever becomes a text node, so no caller's words can be markup.

export function byId(id) {
  return document.getElementById(id);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  show(element, children);
  return element;
}

/** Replaces an element's children. Lists are flattened, and whatever is absent is left out. */
export function show(element, ...children) {
  const isPresent = (child) => child !== false && child !== undefined && child !== "";
  element.replaceChildren(...children.flat(Infinity).filter(isPresent));
}

/**
 * The same, but it leaves equal children alone. Rebuilding them would swallow a click on one, and a
 * screen reader would say them again.
 */
export function update(element, ...children) {
  const draft = element.cloneNode();
  show(draft, children);
  if (!draft.isEqualNode(element)) show(element, [...draft.childNodes]);
}

export function isShown(element) {
  return !element.closest("[hidden]");
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** The server's words, in which backticks mark a name or a command. */
export function prose(text) {
  return text.split(/`([^`]+)`/).map((part, place) => (place % 2 ? html("code", {}, part) : part));
}

export function remark(text) {
  return html("p", { class: "remark" }, prose(text));
}

/** A list of things to heed, such as findings, or nothing if there are none. */
export function cautions(texts) {
  const items = texts.map((text) => html("li", {}, prose(text)));
  return items.length > 0 && html("ul", { class: "cautions" }, items);
}

export function table(header, rows) {
  const cells = (tag, row) => html("tr", {}, ...row.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, ...rows.map((row) => cells("td", row)));
  return html("table", {}, html("thead", {}, cells("th", header)), body);
}

/** Fills a list with `[value, text]` pairs, and keeps its choice if that is still among them. */
export function offer(list, choices, wanted = list.value) {
  const options = choices.map(([value, text]) => html("option", { value }, text ?? value));
  update(list, options);
  list.value = choices.some(([value]) => value === wanted) ? wanted : (choices[0]?.[0] ?? "");
}

/** Unlike `disabled`, this keeps the keyboard's place when a button stops making sense. */
export function setEnabled(element, isEnabled) {
  element.setAttribute("aria-disabled", !isEnabled);
}

export function onPress(element, action) {
  element.addEventListener("click", () => {
    if (element.getAttribute("aria-disabled") !== "true") action();
  });
}

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

/** One stop for Tab, and the arrow keys within. */
export function markTab(tab, isSelected) {
  tab.setAttribute("aria-selected", isSelected);
  tab.tabIndex = isSelected ? 0 : -1;
}

export function steerTabs(list) {
  list.addEventListener("keydown", (event) => {
    const tabs = [...list.children];
    const here = tabs.indexOf(event.target);
    const steps = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 };
    const place = event.key in steps ? here + steps[event.key] : { Home: 0, End: -1 }[event.key];
    if (place === undefined) return;
    event.preventDefault();
    tabs.at(place % tabs.length).focus();
    tabs.at(place % tabs.length).click();
  });
}
