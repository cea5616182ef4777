// Spend over a range of days. A report is run when someone asks for it, never on a timer.

import { expireAnswers, fromAnswer, redraw } from "./answers.js";
import { download } from "./api.js";
import { ranges } from "./days.js";
import { byId, draw } from "./dom.js";
import { table, total } from "./report.js";

// A report has columns with these names, so a label that shares one is marked as a label.
const TAKEN = ["day", "month", "calls", "spent", "usd", "unit", "tokens", "key_name"];

const form = byId("question");
const { period, since, until, by, label, where } = form.elements;

let question = null; // The form as it was last submitted, so that half-typed text is never sent.

export function drawSpend(overview) {
  question ??= readForm(overview);
  const view = (report) => [...total(report, question), ...table(report)];
  draw({ report: fromAnswer(`report?${new URLSearchParams(question)}`, Infinity, view) });
}

export const spendActions = {
  download() {
    const name = `spend-by-${question.by.replace(":", "-")}-${question.since}-to-${question.until}.csv`;
    return download(`report?${new URLSearchParams({ ...question, format: "csv" })}`, name);
  },
};

function readForm(overview) {
  const range = ranges(overview)[period.value];
  if (range) [since.value, until.value] = [range.since, range.until];
  const name = label.value.trim();
  const grouping = by.value !== "label" ? by.value : TAKEN.includes(name) ? `label:${name}` : name;
  return { by: grouping, since: since.value, until: until.value, ...(where.value.trim() && { where: where.value }) };
}

function offerLabel(wanted) {
  label.disabled = label.parentElement.hidden = !wanted;
}

form.addEventListener("input", ({ target }) => {
  if (target === since || target === until) period.value = "chosen";
  // A period fills in the days, so they need not be there beforehand.
  since.required = until.required = period.value === "chosen";
});

form.addEventListener("change", ({ target }) => {
  offerLabel(by.value === "label");
  if (target === by || (target === period && period.value !== "chosen")) form.requestSubmit();
});

form.addEventListener("submit", (event) => {
  event.preventDefault();
  question = null;
  expireAnswers();
  redraw();
});

form.addEventListener("reset", () => {
  question = null;
  offerLabel(false);
});
