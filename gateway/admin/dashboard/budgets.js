// Budgets as bars. One with `each` lists its fullest allowances.

import { badge, folded, h, split, svg } from "./dom.js";
import { amount, between, dotted, moment, pairs, quantity } from "./format.js";

const ALLOWANCES_IN_VIEW = 3;
const DAY = 86_400_000;

export const eachOf = (budget) => [budget.each ?? []].flat();
const isRolling = ({ per }) => /^[\d.]/.test(per);
const period = (budget) => (budget.per === "total" ? "in total" : `${isRolling(budget) ? "in any" : "per"} ${budget.per}`);
const left = ({ over, remaining }) => (over ? `${amount(over)} over` : `${amount(remaining)} left`);
const tone = ({ remaining, limit }) => (remaining === 0 ? "bad" : remaining <= limit / 5 ? "warn" : "good");
const beforeGrants = ({ limit, granted = 0 }) => limit - granted;
const covers = (budget) =>
  dotted(budget.scope !== "provider" && budget.provider, budget.operations?.join(", "), ...pairs(budget.where));

/** A budget in one line, as the policy has it. */
export function describe(budget) {
  const each = budget.each && `for each ${eachOf(budget).join(" and ")}`;
  const limit = `${quantity(beforeGrants(budget), budget.unit)} ${period(budget)}`;
  return dotted(limit, each, covers(budget), budget.mode === "shadow" && "shadow");
}

/** `whose` is the owner, as the overview's allowances name it. */
export function bars(budgets, { now, allowances = [] }, whose) {
  const own = allowances.filter((allowance) => allowance.whose === whose);
  return h("ul", { class: "budgets" }, budgets.map((budget) => (budget.each ? forEach(budget, own, now) : single(budget, now))));
}

/** `solid` and `faint` are shares of its width. */
export function bar(solid, faint = 0) {
  const rect = (share, name) => svg("rect", { class: name, width: `${100 * Math.max(0, Math.min(1, share))}%`, height: "100%" });
  return svg("svg", { class: "bar", "aria-hidden": true }, rect(solid + faint, "held"), rect(solid, "spent"));
}

const usedUp = ({ limit, spent, held }) => (limit ? bar(spent / limit, held / limit) : bar(1));

function single(budget, now) {
  const { limit, spent, held, granted, unit, resets_at, runs_out_at } = budget;
  const resets = resets_at && `${isRolling(budget) ? "frees up" : "resets"} in ${between(now, resets_at)}`;
  const soon = Date.parse(runs_out_at) - Date.parse(now) < DAY;
  return h(
    "li",
    { class: `budget ${tone(budget)}` },
    split(h("strong", {}, left(budget)), h("small", {}, `of ${quantity(limit, unit)} ${period(budget)}`)),
    usedUp(budget),
    split(
      h("small", {}, dotted(`${amount(spent)} spent`, held && `${amount(held)} held`, granted && `${amount(granted)} granted`)),
      resets && h("small", { title: moment(resets_at) }, resets),
    ),
    marks(budget),
    h(
      "small",
      { class: soon ? "forecast warn" : "forecast", title: runs_out_at ? moment(runs_out_at) : "" },
      runs_out_at && `Runs out in ${between(now, runs_out_at)} at this pace`,
    ),
  );
}

function marks(budget) {
  const only = covers(budget) && h("small", {}, `Only ${covers(budget)}`);
  const shadow = budget.mode === "shadow" && badge("shadow", "Shadow: never refuses");
  return (only || shadow) && h("div", { class: "marks" }, only, shadow);
}

function forEach(budget, allowances, now) {
  // An allowance does not say which budget it is of, so it is known by its terms.
  const own = allowances.filter((allowance) => describe(allowance) === describe(budget));
  // The budget's own figures are those of the calls that lack its label.
  if (budget.spent || budget.held) own.push(budget);
  const lines = own.sort((a, b) => a.remaining - b.remaining).map((one) => allowance(one, now));
  const limit = `${quantity(beforeGrants(budget), budget.unit)} ${period(budget)}`;
  return h(
    "li",
    { class: "budget" },
    split(h("strong", {}, `Each ${eachOf(budget).join(" and ")}`), h("small", {}, limit)),
    marks(budget),
    lines.length ? h("ul", {}, lines.slice(0, ALLOWANCES_IN_VIEW)) : h("small", {}, "Nothing is spent yet."),
    folded("The next fullest", lines.slice(ALLOWANCES_IN_VIEW), "allowances"),
  );
}

function allowance(one, now) {
  const name = eachOf(one).map((label) => one.labels?.[label] ?? `(no ${label})`).join(", ");
  const forecast = one.runs_out_at && `runs out in ${between(now, one.runs_out_at)}`;
  const state = dotted(forecast, one.granted && `${amount(one.granted)} granted`, left(one));
  return h("li", { class: `allowance ${tone(one)}` }, split(h("span", {}, name), h("span", { class: "muted" }, state)), usedUp(one));
}
