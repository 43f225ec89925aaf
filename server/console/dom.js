// Builds elements. Text only ever becomes a text node, so no caller's words can be markup.

export function byId(id) {
  return document.getElementById(id);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child !== false));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** What a screen reader says of a field's input. */
export function labels({ name, help }) {
  return { "aria-label": name, "aria-description": help };
}

export function table(header, rows) {
  const cells = (tag, row) => html("tr", {}, ...row.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, ...rows.map((row) => cells("td", row)));
  return html("table", {}, html("thead", {}, cells("th", header)), body);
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
    const place = { ArrowLeft: here - 1, ArrowRight: here + 1, Home: 0, End: -1 }[event.key];
    if (place === undefined) return;
    event.preventDefault();
    tabs.at(place % tabs.length).focus();
    tabs.at(place % tabs.length).click();
  });
}
