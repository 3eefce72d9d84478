// The History view: past queries, with their outcomes and their answers.

import { answerCard } from "./answers.js";
import { callForDataset, showErrors } from "./calls.js";
import { moment } from "./charts.js";
import { byId, fill, h, hint, reveal, table } from "./dom.js";

function row(entry, owner) {
  const { request_id, analyst, query } = entry;
  const see = async () =>
    reveal(
      byId("stored"),
      answerCard(await callForDataset("stored", { request_id, analyst }), query),
    );
  return [
    [moment(entry.asked_at), owner && h("div", { class: "hint" }, analyst || "you")],
    h("pre", {}, query),
    h("span", { class: `badge ${entry.state}` }, entry.outcome),
    entry.cost,
    entry.stored && h("button", { click: showErrors(see) }, "Show"),
  ];
}

export async function open(owner) {
  byId("stored").hidden = true;
  const { entries, older } = await callForDataset("history");
  const columns = [["When", "short"], ["Query", "long"], ["Outcome", "short"],
    ["Cost (ε)", "figure cost"], ["", "figure"]];
  fill(
    byId("entries"),
    entries.length
      ? table(columns, entries.map((entry) => row(entry, owner)), "folding")
      : hint("Nothing has been asked yet."),
    older > 0 && hint(`The command apex history also lists the ${older} older ones.`),
  );
}
