// Adds to a budget for its present window.

import { ask } from "./api.js";
import { describe, eachOf } from "./budgets.js";
import { confirm } from "./dialogs.js";
import { dependingOn, field, input, select } from "./fields.js";
import { button } from "./roles.js";

// The API takes this name for the budgets at the top of the policy, unless a team has it.
const SHARED = "shared";

export const sharedGrantButton = ({ shared, teams }) =>
  shared.length > 0 && !teams.some(({ name }) => name === SHARED) && button("grantShared", "", "Grant", "Grant to a shared budget");

export const grantActions = {
  grant: (team, { teams }) => grant(`Grant to team ${team}`, team, teams.find(({ name }) => name === team).budgets),
  grantShared: (_, { shared }) => grant("Grant to a shared budget", SHARED, shared),
};

function grant(title, team, budgets) {
  const choice = select("budget", budgets.map((budget, index) => [index, describe(budget)]));
  return confirm({
    title,
    text: "A grant lasts for the present window and cannot be taken back. Budgets with the same period, unit and labels all get it.",
    fields: [field("Budget", choice), dependingOn(choice, (index) => fieldsFor(budgets[index]))],
    verb: "Grant",
    send: (form) => send(team, budgets[form.get("budget")], form),
  });
}

const fieldsFor = (budget) => [
  ...eachOf(budget).map((name) => field(`For which ${name}`, input(`label-${name}`, { required: "", pattern: ".*\\S.*" }))),
  field(`Amount in ${budget.unit}`, input("amount", { type: "number", min: 0, step: "any", required: "" })),
];

async function send(team, budget, form) {
  // The API finds a budget by the labels that it goes by. A pattern in `where` matches itself.
  const labels = Object.fromEntries([
    ...Object.entries(budget.where ?? {}).map(([name, patterns]) => [name, [patterns].flat()[0]]),
    ...eachOf(budget).map((name) => [name, form.get(`label-${name}`).trim()]),
  ]);
  const amount = `${form.get("amount")} ${budget.unit}`;
  const { budgets } = await ask("grant", { team, amount, per: budget.per, labels });
  return budgets.length > 1 ? `Granted ${amount} to each of ${budgets.length} budgets.` : `Granted ${amount}.`;
}
