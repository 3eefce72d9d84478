// Draws budget meters, bar charts with error bounds, and the chart of spending over time.

import { h, svg, table } from "./dom.js";

const percent = (share) => `${100 * share}%`;
const tick = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const PLOT = { left: 48, right: 632, top: 18, bottom: 236 };

// A meter filled to the fraction `share`. `taken` marks the part of that which a query would use.
export function meter(share, taken = 0) {
  const part = h("div", { class: "taken", style: { width: percent(taken) } });
  const filled = h("div", { class: "filled", style: { width: percent(share) } }, taken > 0 && part);
  return h("div", { class: "meter", "aria-hidden": "true" }, filled);
}

// A horizontal bar with its interval, on an axis from `start` to `end`. A NULL has none.
function track({ value, low, high }, [start, end]) {
  const strip = (kind, from, to) => {
    const [left, width] = [from - start, to - from].map((x) => percent(x / (end - start)));
    return h("div", { class: kind, style: { left, width } });
  };
  return h(
    "div",
    { class: "track", "aria-hidden": "true" },
    value !== null && strip("bar", Math.min(value, 0), Math.max(value, 0)),
    low !== null && strip("whisker", low, high),
  );
}

const shown = (text) => text ?? h("span", { class: "null" }, "NULL");

// An answer's columns as a table. One noisy column gets its bars and its intervals in columns of
// their own. With several, each cell holds a value, its bar and its interval.
export function resultTable(columns) {
  const alone = columns.filter((column) => column.noisy).length === 1;
  const parts = columns.flatMap(({ name, noisy, texts, betweens, bars, extent }) => {
    const drawn = bars.map((bar) => track(bar, extent));
    if (!noisy) return [[[name, "key"], texts.map(shown)]];
    if (!alone) {
      const under = (at) => betweens[at] && h("div", { class: "hint" }, betweens[at]);
      return [[[name, "figure"], texts.map((text, at) => [shown(text), drawn[at], under(at)])]];
    }
    const lengthy = betweens.some((text) => text.length > 24) ? "lengthy" : "";
    return [
      [["", "drawn"], drawn],
      [[name, "figure"], texts.map(shown)],
      [["Between", `figure hint between ${lengthy}`], betweens],
    ].filter(([, cells]) => cells.length);
  });
  const rows = columns[0].texts.map((_, at) => parts.map(([, cells]) => cells[at]));
  const simple = alone && columns.length <= 2;
  return table(parts.map(([heading]) => heading), rows, simple ? "bars" : "several");
}

// An empty SVG chart with a value axis from `start` to `end`, and a function from a value to its y.
function framed(start, end, label, captions) {
  const power = 10 ** Math.floor(Math.log10((end - start) / 5));
  const step = power * [1, 2, 5, 10].find((times) => (end - start) / (power * times) <= 5.001);
  const y = (value) => PLOT.bottom - ((value - start) / (end - start)) * (PLOT.bottom - PLOT.top);
  const frame = svg("svg", { viewBox: "0 0 640 264", role: "img", "aria-label": label });
  for (let at = Math.ceil(start / step); at * step <= end * 1.0001; at++) {
    const height = y(at * step);
    frame.append(
      svg("path", { class: "rule", d: `M${PLOT.left} ${height}H${PLOT.right}` }),
      svg("text", { x: PLOT.left - 8, y: height + 4, class: "end" }, tick.format(at * step || 0)),
    );
  }
  const [first, last] = captions.map((text) => (text.length > 40 ? `${text.slice(0, 39)}…` : text));
  frame.append(
    svg("text", { x: PLOT.left, y: 258 }, first),
    svg("text", { x: PLOT.right, y: 258, class: "end" }, last),
  );
  return [frame, y];
}

// A noisy column as vertical bars, for when it has too many rows for a line each.
export function columnChart({ name, texts, bars, extent }, captions) {
  const [frame, y] = framed(...extent, name, [captions[0], captions.at(-1)]);
  const pitch = (PLOT.right - PLOT.left) / bars.length;
  bars.forEach(({ value, low, high }, at) => {
    if (value === null) return;
    const line = (kind, from, to, width) => {
      const d = `M${PLOT.left + (at + 0.5) * pitch} ${y(from)}V${y(to)}`;
      return svg("path", { class: kind, d, "stroke-width": width });
    };
    const whisker = low !== null && line("bound", low, high, Math.min(1.2, pitch / 4));
    const title = svg("title", {}, `${captions[at]}: ${texts[at]}`);
    frame.append(svg("g", {}, title, line("column", 0, value, pitch * 0.85), whisker));
  });
  return frame;
}

export const moment = (time) =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

// A step chart of [time, ε spent] points, with a line at the total budget.
export function timeline(points, total) {
  const [first, last] = [points[0][0], Math.max(Date.now(), points.at(-1)[0] + 1)];
  const [frame, y] = framed(0, total || 1, "ε spent over time", [moment(first), "now"]);
  const x = (time) => PLOT.left + ((time - first) / (last - first)) * (PLOT.right - PLOT.left);
  const steps = points.map(([time, spent]) => `H${x(time)}V${y(spent)}`).join("");
  const d = `M${PLOT.left} ${y(0)}${steps}H${PLOT.right}`;
  frame.append(
    svg("path", { class: "area", d: `${d}V${y(0)}Z` }),
    svg("path", { class: "line", d }),
    svg("path", { class: "limit", d: `M${PLOT.left} ${y(total)}H${PLOT.right}` }),
    svg("text", { x: PLOT.right, y: y(total) - 6, class: "end" }, "budget"),
  );
  return frame;
}
