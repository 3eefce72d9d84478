// Shows an answer: its chart, its accuracy promise, and a button to download it.

import { columnChart, resultTable } from "./charts.js";
import { h, hint } from "./dom.js";

const MOST_CHARTS = 6;

function download(csv) {
  // Without the byte-order mark, Excel misreads UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", csv], { type: "text/csv" }));
  h("a", { href, download: "answer.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function single({ name, texts: [text], betweens: [between] }) {
  const words = between && (between.includes(" and ") ? `between ${between}` : between);
  const range = words && h("span", { class: "hint" }, words);
  return h("div", {}, hint(name), h("p", { class: "single" }, text ?? "NULL", range));
}

function chart({ columns, captions, chosen, empty, side_by_side }) {
  const noisy = columns.filter((column) => column.noisy);
  const charted = columns.filter((column) => column.bars.length);
  if (empty) return h("p", {}, empty);
  if (chosen) return h("ul", { class: "chosen" }, captions.map((text) => h("li", {}, text)));
  if (captions.length === 1 && noisy.length && noisy.length >= columns.length - 1) {
    const key = columns.find((column) => !column.noisy);
    const caption = key && !captions[0].startsWith(`${key.name}: `) ? `${key.name}: ` : "";
    return [
      captions[0] && hint(caption + captions[0]),
      h("div", { class: "singles" }, noisy.map(single)),
    ];
  }
  if (!side_by_side || !charted.length) return resultTable(columns);
  const figures = h("details", {}, h("summary", {}, "Show the figures"), resultTable(columns));
  const drawn = (column) => [hint(column.name), columnChart(column, captions)];
  return [charted.slice(0, MOST_CHARTS).map(drawn), figures];
}

export function answerCard(answer, query) {
  const lines = answer.columns.some(({ bars }) => bars.some((bar) => bar.low !== null));
  const bounded = lines && answer.captions.length > 1;
  const key = bounded ? "Each dark line shows where the true value may lie. " : "";
  const saving = (text, csv) => csv && h("button", { click: () => download(csv) }, text);
  const buttons = [
    saving("Download CSV", answer.csv),
    saving("With intervals", answer.csv_with_intervals),
  ];
  return [
    h("h2", {}, "Answer", h("span", { class: "row" }, buttons)),
    h("pre", { class: "asked" }, query),
    chart(answer),
    h("p", { class: "promise" }, key + answer.notes.join(" ")),
  ];
}
