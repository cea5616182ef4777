// Spend over time as stacked bars. Positions are percentages, so it fits any width without being drawn again.

import { empty, h, svg } from "./dom.js";
import { amount, compact, quantity, timeOfDay } from "./format.js";

const sum = (values) => values.reduce((total, value) => total + value, 0);
const percent = (share) => `${(100 * share).toFixed(3)}%`;

export function chart({ start, step_seconds, unit, series, others }) {
  const layers = series.map(({ team, values }, n) => ({ name: team ?? "no team", values, colour: `series-${n}` }));
  if (others) layers.push({ name: "other teams", values: others, colour: "series-others" });
  if (!layers.length) return [empty("Nothing was spent in this period.")];
  const times = layers[0].values.map((_, slot) => Date.parse(start) + slot * step_seconds * 1000);
  const marks = scale(Math.max(...times.map((_, slot) => sum(layers.map(({ values }) => Math.max(0, values[slot]))))));
  const top = marks.at(-1);
  const plot = svg(
    "svg",
    { role: "img", "aria-label": "Spend over time. Each team's total follows." },
    marks.map((mark) => gridLine(mark, top)),
    times.map((_, slot) => stack(layers, times, slot, top, unit)),
    timeLabels(times, step_seconds === 60 ? 15 : 360),
  );
  const legend = h(
    "ul",
    { class: "legend" },
    layers.map(({ name, values, colour }) =>
      h("li", { class: colour }, name, " ", h("span", { class: "muted" }, amount(sum(values)))),
    ),
    h("li", { class: "unit" }, `${unit} per ${step_seconds === 60 ? "minute" : "quarter hour"}`),
  );
  return [h("div", { class: "plot" }, plot), legend];
}

/** Round numbers from zero to just past `highest`. */
function scale(highest) {
  const least = (highest || 1) / 4;
  const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
  return Array.from({ length: Math.ceil((highest || 1) / step) + 1 }, (_, index) => index * step);
}

function gridLine(mark, top) {
  const y = percent(1 - mark / top);
  return [
    svg("line", { x1: 0, x2: "100%", y1: y, y2: y }),
    svg("text", { x: -10, y, dy: "0.35em", "text-anchor": "end" }, compact(mark)),
  ];
}

function stack(layers, times, slot, top, unit) {
  const width = 1 / times.length;
  const present = layers.filter(({ values }) => values[slot] > 0);
  const lines = present.map(({ name, values }) => `${name}: ${quantity(values[slot], unit)}`);
  let y = 1;
  const parts = present.map(({ values, colour }) => {
    const height = values[slot] / top;
    y -= height;
    const x = percent((slot + 0.14) * width);
    return svg("rect", { class: colour, x, y: percent(y), width: percent(0.72 * width), height: percent(height) });
  });
  return svg(
    "g",
    {},
    svg("title", {}, [timeOfDay(times[slot]), ...lines].join("\n")),
    svg("rect", { class: "slot", x: percent(slot * width), width: percent(width), height: "100%" }),
    parts,
  );
}

function timeLabels(times, everyMinutes) {
  return times.map((time, slot) => {
    const date = new Date(time);
    const place = { x: percent((slot + 0.5) / times.length), y: "100%", dy: "1.6em", "text-anchor": "middle" };
    return (date.getHours() * 60 + date.getMinutes()) % everyMinutes === 0 && svg("text", place, timeOfDay(time));
  });
}
