// The Ask view: a query, its price at each accuracy, and its answer or denial.

import { answerCard } from "./answers.js";
import * as builder from "./builder.js";
import { callForDataset, call, showErrors, showBudget } from "./calls.js";
import { meter } from "./charts.js";
import { byId, fill, h, hint, reveal, table } from "./dom.js";

const TYPING_PAUSE = 300;
const [query, slider, button] = ["query", "slider", "ask"].map(byId);

let quote = null; // the prices of the text that is shown, or null while they are unknown
let picked = null; // the error or the spend that the user chose, and the measure that it is for
let latestEdit = 0; // counts edits, so that a reply to an older one can be ignored
let asking = false;
// Each query text keeps its request id, so a second click or a retry is not charged again.
const requestIds = new Map();

const newId = () =>
  Array.from(crypto.getRandomValues(new Uint32Array(4)), (part) => part.toString(36)).join("-");

function showPrice() {
  const price = quote?.prices[slider.value];
  // Setting `disabled` instead would make the button lose the keyboard's focus.
  button.setAttribute("aria-disabled", !price || asking);
  byId("accuracy").classList.toggle("stale", !price);
  slider.disabled = price ? quote.prices.length < 2 : document.activeElement !== slider;
  fill(button, asking ? "Asking…" : "Ask");
  if (!price) return;
  const seen = requestIds.get(price.query)?.answered;
  const words = seen ? "Free: you have asked this already" : price.words;
  fill(byId("within"), price.accuracy);
  slider.setAttribute("aria-valuetext", `${price.accuracy}. ${words}`);
  fill(
    byId("price"),
    h("strong", { class: price.fits || seen ? "" : "over" }, words),
    meter(quote.budget.share, seen ? 0 : price.share),
    hint(seen ? "Asking again shows the same answer." : price.figures),
    price.buys && hint(price.buys),
  );
}

// Change the query to the text that `write` returns, and fetch its prices after `pause` ms.
// Nothing can be asked until the price is on the page.
async function edited(write, pause = 0) {
  const mine = ++latestEdit;
  quote = null;
  showPrice();
  await new Promise((resolve) => setTimeout(resolve, pause));
  try {
    if (mine !== latestEdit) return;
    const text = await write();
    if (mine !== latestEdit) return;
    if (query.value !== text) query.value = text;
    const found = await call("prices", { query: text });
    if (mine !== latestEdit) return;
    quote = found;
    slider.max = quote.prices.length - 1;
    slider.value = quote.own;
    fill(byId("query-problem"));
    showPrice();
  } catch (error) {
    if (mine === latestEdit) fill(byId("query-problem"), error.message);
  }
}

function formChanged() {
  const { bySpend, ...form } = builder.read();
  const error = picked?.measure === byId("measure").value ? picked.error ?? 0 : 0;
  if (bySpend) form.spend = picked?.spend ?? "";
  byId("detached").hidden = true;
  edited(async () => (await call("write", { ...form, error })).query, TYPING_PAUSE / 2);
}

function denialCard({ title, words, fix, instead }) {
  const offer = () => edited(() => instead.query).then(() => button.focus());
  return [
    h("h2", { class: "over" }, title),
    h("p", {}, words),
    instead
      ? [
          h("p", {}, `The most exact answer that still fits is within ${instead.within}. `,
            "A rougher one leaves more for later."),
          h("button", { click: offer }, `Change it to ${instead.within}`),
        ]
      : h("p", {}, fix),
  ];
}

async function ask(event) {
  const text = quote?.prices[slider.value].query;
  if (!text || asking || event.detail > 1 || event.repeat) return;
  if (!requestIds.has(text)) requestIds.set(text, { id: newId() });
  const request = requestIds.get(text);
  asking = true;
  showPrice();
  try {
    const outcome = await call("ask", { query: text, request_id: request.id });
    request.answered = outcome.status === "answered";
    if (!request.answered) requestIds.delete(text);
    reveal(byId("outcome"), request.answered ? answerCard(outcome, text) : denialCard(outcome));
  } catch (error) {
    const startOver = () => {
      requestIds.delete(text);
      byId("outcome").hidden = true;
      button.focus();
    };
    reveal(
      byId("outcome"),
      h("h2", { class: "over" }, "No answer came"),
      h("p", {}, error.message),
      h("button", { click: startOver }, "Start over, and pay again if I ask"),
    );
  } finally {
    asking = false;
    showPrice();
  }
  if (quote) edited(() => query.value); // its price has changed
  await Promise.all([showBudget(), suggest()]);
}

// Show the suggested queries. Clicking one fills in the form.
async function suggest() {
  const { suggestions } = await callForDataset("suggestions");
  const choose = ({ question: form, query: text }) => {
    builder.set(form);
    picked = null;
    byId("detached").hidden = true;
    edited(() => text).then(() => button.focus());
  };
  const offered = (each) =>
    h("button", { class: "suggestion", click: () => choose(each) },
      h("span", {}, each.title),
      h("span", { class: "hint" }, `${each.within || each.accuracy} · ${each.words}`));
  fill(byId("suggestions"), suggestions.map(offered));
  byId("starters").hidden = !suggestions.length;
}

// Reset the view for the selected dataset.
export async function open() {
  latestEdit++;
  quote = picked = null;
  showPrice();
  byId("outcome").hidden = byId("starters").hidden = true;
  const { about: text, columns } = await callForDataset("schema");
  const rows = columns.map(({ caption, type, declared }) => [caption, type, declared]);
  fill(byId("schema"), table([["Name"], ["Type", "short"], ["Values"]], rows), hint(text));
  builder.reset(columns);
  formChanged();
  await suggest();
}

byId("builder").addEventListener("input", formChanged);
byId("builder").addEventListener("submit", (event) => event.preventDefault());
byId("add-filter").addEventListener("click", () => builder.addFilter(formChanged));
query.addEventListener("input", () => {
  byId("detached").hidden = false;
  edited(() => query.value, TYPING_PAUSE);
});
query.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) showErrors(ask)(event);
});
slider.addEventListener("input", () => {
  if (!quote) return;
  const price = quote.prices[slider.value];
  picked = { error: price.error, spend: price.spend, measure: byId("measure").value };
  query.value = price.query;
  showPrice();
});
button.addEventListener("click", showErrors(ask));
