// Each account's balance and how long it lasts, and the budgets that all callers share.

import { bars } from "./budgets.js";
import { h, note, rows, split } from "./dom.js";
import { amount, duration, quantity } from "./format.js";

export function accounts({ accounts, providers, now }) {
  const shared = providers.filter(({ budgets }) => budgets.length);
  return [
    rows(accounts.map(account), "A balance is read at the first priced call."),
    ...shared.map(({ name, budgets }) =>
      h("div", { class: "shared" }, h("h3", {}, `All callers of ${name}`), bars(budgets, now)),
    ),
  ];
}

function account({ account, unit, balance, enforced, age_seconds, burn_per_hour, seconds_left, unexplained }) {
  const spent = enforced && balance <= 0;
  const left = spent ? 0 : (seconds_left ?? Infinity);
  const tone = left < 3600 ? "bad" : left < 86400 ? "warn" : "";
  const age = age_seconds !== null && h("small", {}, `read ${duration(age_seconds)} ago`);
  const lasts = spent ? "None" : seconds_left === null ? "–" : duration(seconds_left);
  return h(
    "li",
    { "data-key": `${account} ${unit}` },
    split(h("h3", { class: "muted" }, account), age),
    balance === null
      ? h("p", { class: "balance" }, `No balance in ${unit} is known.`)
      : h("p", { class: spent ? "balance bad" : "balance" }, h("strong", {}, amount(balance)), ` ${unit}`),
    h(
      "dl",
      { class: "facts" },
      h("div", {}, h("dt", {}, "Spent in the last hour"), h("dd", {}, quantity(burn_per_hour, unit))),
      h("div", {}, h("dt", {}, "Time left"), h("dd", { class: tone }, lasts)),
      unexplained !== null &&
        h("div", {}, h("dt", {}, "Unexplained"), h("dd", { class: unexplained ? "bad" : "" }, quantity(unexplained, unit))),
    ),
    unexplained > 0 && note("In the last day, the balance fell by this much more than the ledger charged."),
    balance !== null && !enforced && note("This balance does not limit calls."),
  );
}
