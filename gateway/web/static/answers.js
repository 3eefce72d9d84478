// Shows an answer: its chart, its accuracy promise, and a button to download it.

import { barTable, columnChart } from "./charts.js";
import { h, hint } from "./dom.js";

function download(csv) {
  // Without the byte-order mark, Excel misreads UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", csv], { type: "text/csv" }));
  h("a", { href, download: "answer.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function chart(answer) {
  const { bars, measure } = answer;
  if (!bars.length) return h("p", {}, "No group was chosen.");
  if (!measure) return h("ul", { class: "chosen" }, bars.map((bar) => h("li", {}, bar.caption)));
  if (bars.length === 1) {
    const [{ caption, figure, between }] = bars;
    const range = between && h("span", { class: "hint" }, `between ${between}`);
    return [caption && hint(caption), h("p", { class: "single" }, figure, range)];
  }
  if (!answer.side_by_side) return barTable(answer);
  const figures = h("details", {}, h("summary", {}, "Show the figures"), barTable(answer));
  return [columnChart(answer), figures];
}

export function answerCard(answer, query) {
  const bounded = answer.bars.length > 1 && answer.bars.some((bar) => bar.between);
  const key = bounded ? "Each dark line shows where the true value may lie. " : "";
  return [
    h("h2", {}, "Answer", h("button", { click: () => download(answer.csv) }, "Download CSV")),
    h("pre", { class: "asked" }, query),
    chart(answer),
    h("p", { class: "promise" }, key + answer.notes.join(" ")),
  ];
}
