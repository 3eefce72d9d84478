// Building the page. Strings only ever become text nodes, so no label can turn into markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value);
    else if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  return fill(node, children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return node;
}

export const h = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const options = (pairs) => pairs.map(([value, text]) => h("option", { value }, text));

export const hint = (text) => h("p", { class: "hint" }, text);

// Each column is its heading and its class. A row's first cell names it.
export function table(columns, rows, kind = "") {
  const cell = (content, at) =>
    h(at ? "td" : "th", { class: columns[at][1] ?? "", ...(at ? {} : { scope: "row" }) }, content);
  const heading = ([text, style = ""]) => h("th", { scope: "col", class: style }, text);
  const head = h("thead", {}, h("tr", {}, columns.map(heading)));
  const body = h("tbody", {}, rows.map((row) => h("tr", {}, row.map(cell))));
  return h("div", { class: "scrolling" }, h("table", { class: kind }, head, body));
}

export function reveal(card, ...children) {
  fill(card, children).hidden = false;
  card.focus({ preventScroll: true });
  card.scrollIntoView({ block: "nearest" });
}
