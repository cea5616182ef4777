// Each team with its budgets, and the budgets that teams share.

import { ask } from "./api.js";
import { bars } from "./budgets.js";
import { confirm } from "./dialogs.js";
import { badge, h, note, rows } from "./dom.js";
import { count } from "./format.js";
import { button, buttons } from "./roles.js";

export function teams(overview) {
  const { teams, team_count, allowances_complete } = overview;
  // By name, so that no row moves away from under the pointer.
  const listed = teams.toSorted((a, b) => a.name.localeCompare(b.name));
  return [
    rows(listed.map((own) => team(own, overview)), "The policy names no team, so all callers count together."),
    team_count > teams.length && note(`The ${teams.length} fullest of ${count(team_count, "team")}.`),
    allowances_complete === false && note("There are too many allowances to read them all, so a fuller one may be missing."),
  ];
}

function team({ name, paused, shadow, sessions, budgets }, overview) {
  const marks = [
    paused && badge("warn", "Paused"),
    shadow && badge("shadow", "Shadow mode"),
    sessions > 0 && h("small", {}, count(sessions, "session")),
  ];
  // Pause and Resume share a key, so that the focus stays when one becomes the other.
  const [action, verb] = paused ? ["resume", "Resume"] : ["pause", "Pause"];
  return h(
    "li",
    { class: paused ? "team paused" : "team", "data-key": name },
    h("div", { class: "marks" }, h("h3", {}, name), marks),
    budgets.length ? bars(budgets, overview, `team ${name}`) : h("p", { class: "budgets muted" }, "No budget of its own"),
    buttons(
      budgets.length > 0 && button("grant", name, "Grant", `Grant to ${name}`),
      button(action, name, verb, `${verb} ${name}`, { "data-key": "pause" }),
    ),
  );
}

export function sharedBudgets(overview) {
  const groups = [
    ["Across teams", overview.shared, "shared all"],
    ...overview.providers.map(({ name, budgets }) => [`All callers of ${name}`, budgets, `provider ${name}`]),
  ];
  return groups
    .filter(([, budgets]) => budgets.length)
    .map(([title, budgets, whose]) => h("li", {}, h("h3", {}, title), bars(budgets, overview, whose)));
}

export const teamActions = {
  pause: (team) =>
    confirm({
      title: `Pause team ${team}?`,
      text: "Its priced calls are refused and its live sessions end, until you resume it.",
      verb: "Pause",
      send: () => ask("pause", { team }).then(() => `Team ${team} is paused.`),
    }),
  resume: (team) => ask("resume", { team }).then(() => `Team ${team} may spend again.`),
};
