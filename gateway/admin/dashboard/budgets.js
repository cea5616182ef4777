// Budgets as bars, and the teams that own them.

import { button } from "./actions.js";
import { badge, h, note, rows, split, svg } from "./dom.js";
import { amount, between, count, dotted, quantity } from "./format.js";

export function teams({ teams, team_count, now }) {
  // By name, so that no row moves away from under the pointer.
  const listed = teams.toSorted((a, b) => a.name.localeCompare(b.name));
  return [
    rows(listed.map((team) => teamRow(team, now)), "The policy names no team, so all callers count together."),
    team_count > teams.length && note(`The ${teams.length} fullest of ${count(team_count, "team")}.`),
  ];
}

function teamRow({ name, paused, sessions, budgets }, now) {
  const state = paused ? badge("warn", "Paused") : sessions > 0 && h("small", {}, count(sessions, "session"));
  return h(
    "li",
    { class: paused ? "team paused" : "team", "data-key": name },
    h("div", {}, h("h3", {}, name), state),
    budgets.length ? bars(budgets, now) : h("p", { class: "budgets muted" }, "No budget of its own"),
    paused ? button("resume", name, `Resume ${name}`) : button("pause", name, `Pause ${name}`),
  );
}

export const bars = (budgets, now) => h("ul", { class: "budgets" }, budgets.map((budget) => bar(budget, now)));

function bar(budget, now) {
  const { limit, spent, held, remaining, over, granted, unit, per, resets_at } = budget;
  const share = (value) => `${limit ? Math.min(100, (100 * value) / limit) : 100}%`;
  const tone = remaining === 0 ? "bad" : remaining <= limit / 5 ? "warn" : "good";
  const extras = [held && `${amount(held)} held`, granted && `${amount(granted)} granted`];
  const covers = dotted(budget.scope !== "provider" && budget.provider, budget.operations?.join(", "));
  return h(
    "li",
    { class: `budget ${tone}` },
    split(
      h("strong", {}, over ? `${amount(over)} over` : `${amount(remaining)} left`),
      h("small", {}, `of ${quantity(limit, unit)} ${per === "total" ? "in total" : `per ${per}`}`),
    ),
    svg(
      "svg",
      { class: "bar", "aria-hidden": true },
      svg("rect", { class: "held", width: share(spent + held), height: "100%" }),
      svg("rect", { width: share(spent), height: "100%" }),
    ),
    split(
      h("small", {}, dotted(`${amount(spent)} spent`, ...extras)),
      resets_at && h("small", { title: resets_at }, `resets in ${between(now, resets_at)}`),
    ),
    covers && h("small", {}, `Only ${covers}`),
  );
}
