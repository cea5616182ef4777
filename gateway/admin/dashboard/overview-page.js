// The first page: what is being spent now.

import { accounts } from "./accounts.js";
import { fromAnswer, redraw } from "./answers.js";
import { charges, resolveManyButton } from "./charges.js";
import { chart } from "./chart.js";
import { ranges } from "./days.js";
import { byId, draw, rows } from "./dom.js";
import { sharedGrantButton } from "./grants.js";
import { refusals } from "./refusals.js";
import { total } from "./report.js";
import { me } from "./roles.js";
import { sessions } from "./sessions.js";
import { sharedBudgets, teams } from "./teams.js";

const CHART_SECONDS = 15;
const MONTH_SECONDS = 120;

let span = "hour";

export function drawOverview(overview) {
  const { month } = ranges(overview);
  const shared = sharedBudgets(overview);
  byId("accounts-card").hidden = me.role === "lead";
  byId("shared-card").hidden = !shared.length;
  draw({
    month: fromAnswer(`report?by=provider&${new URLSearchParams(month)}`, MONTH_SECONDS, (report) => total(report, month)),
    accounts: accounts(overview),
    chart: fromAnswer(`chart?span=${span}`, CHART_SECONDS, chart),
    shared: shared.length > 0 && rows(shared),
    "shared-tools": sharedGrantButton(overview),
    sessions: sessions(overview),
    uncertain: charges(overview),
    "uncertain-tools": resolveManyButton(overview),
    teams: teams(overview),
    refusals: refusals(overview),
  });
}

byId("spans").addEventListener("click", ({ target, currentTarget }) => {
  span = target.value ?? span;
  for (const choice of currentTarget.children) choice.ariaPressed = choice.value === span;
  redraw();
});
