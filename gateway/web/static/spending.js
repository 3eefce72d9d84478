// The owner's view: where the budget went, and who may spend it.

import { callForDataset, call, showErrors } from "./calls.js";
import { meter, timeline } from "./charts.js";
import { byId, fill, h, hint, table } from "./dom.js";

function row({ name, active, questions, share, spent }) {
  async function revoke() {
    if (!confirm(`End all of ${name}'s tokens and allowances, on every dataset?`)) return;
    await call("revoke", { name });
    await open();
  }
  const action = active
    ? h("button", { click: showErrors(revoke), "aria-label": `Revoke ${name}` }, "Revoke")
    : h("span", { class: "badge" }, "Revoked");
  return [name, [spent, meter(share, 1)], questions, action];
}

export async function open() {
  const { figures, points, total, analysts, own } = await callForDataset("spending");
  const figure = ([name, value]) =>
    h("div", { class: "card" }, h("dt", {}, name), h("dd", {}, value));
  const columns = [["Name"], ["Spent (ε)", "spent"], ["Queries", "figure roomy"], ["", "figure"]];
  fill(byId("figures"), figures.map(figure));
  fill(byId("timeline"), points.length ? timeline(points, total) : hint("Nothing is spent yet."));
  fill(
    byId("analysts"),
    analysts.length ? table(columns, analysts.map(row)) : hint("There are no analysts yet."),
    own && hint(own),
  );
  fill(byId("new-token"));
}

async function add(event) {
  event.preventDefault();
  const [name, budget] = ["analyst-name", "allowance"].map((id) => byId(id).value.trim());
  const button = event.target.querySelector("button");
  button.disabled = true;
  try {
    const { token } = await call("add-analyst", { name, budget });
    event.target.reset();
    await open();
    const field = h("input", { readonly: "", value: token });
    fill(byId("new-token"), h("label", {}, `Give this to ${name}. It is shown only once.`, field));
    field.focus();
    field.select();
  } finally {
    button.disabled = false;
  }
}

byId("add-analyst").addEventListener("submit", showErrors(add));
