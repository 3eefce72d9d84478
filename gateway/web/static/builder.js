// The form that describes a query. The server turns its values into SQL.
// A column's `spelt` is its name as it is written in SQL.

import { byId, fill, h, options } from "./dom.js";

const EMPTINESS = [["IS NULL", "is empty"], ["IS NOT NULL", "is not empty"]];
const EQUALITY = [["=", "is"], ["<>", "is not"]];
const ORDER = [[">=", "is at least"], [">", "is above"], ["<=", "is at most"], ["<", "is below"]];
const TESTS = { category: EQUALITY, boolean: EQUALITY, text: [...EQUALITY, ["LIKE", "is like"]] };
const INPUTS = { integer: "number", number: "number", date: "date", timestamp: "datetime-local" };
const MEASURES = {
  average: "Average of",
  median: "Median of",
  sum: "Sum of",
  summary: "Count, average and spread of",
  deviation: "Spread (standard deviation) of",
  minimum: "Near the lowest",
  maximum: "Near the highest",
};
const NEED_SPEND = ["deviation", "summary"]; // no single error makes sense for these

let columns = [];

const named = (some) => some.map(({ spelt, caption }) => [spelt, caption]);

// Clear the form, and offer the columns of this schema.
export function reset(schema) {
  columns = schema;
  byId("builder").reset();
  const measured = named(columns.filter((column) => column.measurable));
  const measures = Object.entries(MEASURES).flatMap(([measure, words]) =>
    measured.map(([spelt, caption]) => [`${measure} ${spelt}`, `${words} ${caption}`]),
  );
  const different = named(columns.filter((column) => column.countable)).map(([spelt, caption]) => [
    `distinct ${spelt}`,
    `Number of different ${caption}`,
  ]);
  fill(byId("measure"), options([["count ", "Number of rows"], ...measures, ...different]));
  const groups = named(columns.filter((column) => column.groupable));
  for (const id of ["group", "second"]) fill(byId(id), options([["", "(no groups)"], ...groups]));
  fill(byId("filters"));
}

// Fill in the form from a suggested query.
export function set({ measure, of, groups, top, confidence, spend }) {
  byId("measure").value = `${measure} ${of}`;
  byId("group").value = groups[0] ?? "";
  byId("second").value = groups[1] ?? "";
  byId("top").value = top || "";
  byId("confidence").value = confidence;
  byId("fixed").value = spend ? "spend" : "error";
  fill(byId("filters"));
  read();
}

// Return the form's values, and hide the fields that do not apply to them.
// A filter with no value is left out.
export function read() {
  const [, measure, of] = byId("measure").value.match(/^(\w+) (.*)$/s);
  const [first, second] = [byId("group").value, byId("second").value];
  const groups = first ? [...new Set([first, second].filter(Boolean))] : [];
  const ranked = first && ["count", "sum"].includes(measure);
  byId("second-field").hidden = !first;
  byId("top-field").hidden = !ranked;
  const bySpend = NEED_SPEND.includes(measure) || byId("fixed").value === "spend";
  byId("fixed-field").hidden = NEED_SPEND.includes(measure);
  byId("min-count-field").hidden = measure !== "average" || bySpend;
  const filters = [...byId("filters").children]
    .map(({ children: [column, test, value] }) => {
      value.disabled = test.value.startsWith("IS");
      return { column: column.value, test: test.value, value: value.value };
    })
    .filter(({ test, value }) => value || test.startsWith("IS"));
  const whole = (id) => Math.min(Math.max(Math.trunc(byId(id).value), 0), 1e15);
  return {
    bySpend,
    measure,
    of,
    groups,
    filters,
    top: ranked ? whole("top") : 0,
    min_count: whole("min-count"),
    confidence: Number(byId("confidence").value),
  };
}

function valueField({ type, values }) {
  const label = { "aria-label": "Value" };
  if (type === "boolean") return h("select", label, options([["true", "yes"], ["false", "no"]]));
  if (type === "category") return h("select", label, options(values));
  return h("input", { ...label, type: INPUTS[type] ?? "text", step: "any" });
}

// Add a row for one more filter. `changed` is called when the row is added or removed.
export function addFilter(changed) {
  const row = h("div", { class: "filter" });
  const choice = h("select", { "aria-label": "Column", input: showTest }, options(named(columns)));
  function remove() {
    row.remove();
    byId("add-filter").focus();
    changed();
  }
  function showTest() {
    const column = columns[choice.selectedIndex];
    const tests = [...(TESTS[column.type] ?? [...ORDER, ...EQUALITY]), ...EMPTINESS];
    while (choice.nextSibling) choice.nextSibling.remove();
    row.append(
      h("select", { "aria-label": "Test" }, options(tests)),
      valueField(column),
      h("button", { type: "button", class: "quiet", "aria-label": "Remove", click: remove }, "✕"),
    );
  }
  row.append(choice);
  showTest();
  byId("filters").append(row);
  choice.focus();
  changed();
}
