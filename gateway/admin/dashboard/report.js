// A report's total and its table.

import { bar } from "./budgets.js";
import { describeRange } from "./days.js";
import { empty, h, note } from "./dom.js";
import { amount, count, dollars, dotted, quantity } from "./format.js";

const MOST_ROWS = 100;

const sum = (rows, name) => rows.reduce((total, row) => total + row[name], 0);
const lacksRate = ({ spent, usd }) => spent !== 0 && usd === 0;

export function total({ totals, timezone }, range) {
  const units = [...Map.groupBy(totals, ({ unit }) => unit)].filter(([unit]) => unit !== "USD");
  const amounts = units.map(([unit, own]) => quantity(sum(own, "spent"), unit));
  const unpriced = totals.filter(lacksRate).map(({ provider }) => provider);
  return [
    h("p", { class: "balance" }, h("strong", {}, dollars(sum(totals, "usd"))), " USD"),
    h("small", {}, dotted(...amounts, count(sum(totals, "calls"), "call"), `${describeRange(range)} (${timezone})`)),
    unpriced.length > 0 && note(`This leaves out ${unpriced.join(" and ")}, for which the policy has no price in USD.`),
  ];
}

export function table({ columns: [by], rows, totals }) {
  if (!rows.length) return [empty("Nothing was spent on these days.")];
  const sorted = by === "day" ? rows.toReversed() : rows.toSorted((a, b) => b.usd - a.usd || b.spent - a.spent);
  const most = rows.reduce((highest, { usd }) => Math.max(highest, usd), 0);
  const name = by.replace("label:", "");
  const line = (row) =>
    h(
      "tr",
      {},
      h(
        "th",
        { scope: "row" },
        row.key_name || row[by] || h("span", { class: "muted" }, `(no ${name})`),
        " ",
        h("small", {}, dotted(row.key_name && row.key, totals.length > 1 && by !== "provider" && row.provider)),
        bar(most && row.usd / most),
      ),
      h("td", {}, amount(row.calls)),
      h("td", {}, amount(row.spent), " ", h("small", {}, row.unit)),
      h("td", {}, h("strong", {}, lacksRate(row) ? "–" : dollars(row.usd))),
    );
  const headings = [`By ${name}`, "Calls", "Spent", "USD"].map((text) => h("th", { scope: "col" }, text));
  return [
    h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, sorted.slice(0, MOST_ROWS).map(line))),
    rows.length > MOST_ROWS && note(`The first ${MOST_ROWS} of ${count(rows.length, "row")}. The CSV has them all.`),
  ];
}
