// Each account's balance, and how long it lasts.

import { fact, h, note, rows, split } from "./dom.js";
import { amount, duration, quantity } from "./format.js";

export const accounts = ({ accounts }) => rows(accounts.map(account), "A balance is read at the first priced call.");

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
      fact("Spent in the last hour", quantity(burn_per_hour, unit)),
      fact("Time left", lasts, tone),
      unexplained !== null && fact("Unexplained", quantity(unexplained, unit), unexplained ? "bad" : ""),
    ),
    unexplained > 0 && note("In the last day, the balance fell by this much more than the ledger charged."),
    balance !== null && !enforced && note("This balance does not limit calls."),
  );
}
