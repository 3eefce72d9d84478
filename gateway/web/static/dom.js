// Helpers that build elements. A string always becomes a text node, so no label can become markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value);
    else if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  return fill(node, children);
}

// Replace a node's children. Arrays are flattened, and falsy children are skipped.
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return node;
}

// Create an HTML element. An attribute whose value is a function becomes an event listener.
export const h = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const options = (pairs) => pairs.map(([value, text]) => h("option", { value }, text));

export const hint = (text) => h("p", { class: "hint" }, text);

// A table. Each column is [heading, CSS class]. The first cell of a row is that row's header.
export function table(columns, rows, kind = "") {
  const cell = (content, at) =>
    h(at ? "td" : "th", { class: columns[at][1] ?? "", ...(at ? {} : { scope: "row" }) }, content);
  const heading = ([text, style = ""]) => h("th", { scope: "col", class: style }, text);
  const head = h("thead", {}, h("tr", {}, columns.map(heading)));
  const body = h("tbody", {}, rows.map((row) => h("tr", {}, row.map(cell))));
  return h("div", { class: "scrolling" }, h("table", { class: kind }, head, body));
}

// Fill a hidden card, show it, and move the focus to it.
export function reveal(card, ...children) {
  fill(card, children).hidden = false;
  card.focus({ preventScroll: true });
  card.scrollIntoView({ block: "nearest" });
}
