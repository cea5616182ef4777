// Named tokens for this dashboard and the admin API.

import { fromAnswer } from "./answers.js";
import { ask, remove } from "./api.js";
import { confirm, showSecret } from "./dialogs.js";
import { badge, draw, folded, h, note, rows } from "./dom.js";
import { dependingOn, field, input, select, teamField } from "./fields.js";
import { between, dotted } from "./format.js";
import { button, roleName } from "./roles.js";

const SECONDS = 20;
const ROLES = [["viewer", "Viewer: reads everything"], ["lead", "Lead: one team's keys and sessions"], ["admin", "Admin: may do anything"]];

export function drawTokens({ now }) {
  draw({
    "tokens-tools": button("createToken", "", "Create token", "Create token", { class: "primary" }),
    tokens: fromAnswer("tokens", SECONDS, (tokens) => list(tokens.toReversed(), now)),
  });
}

function list(tokens, now) {
  const { active = [], revoked = [] } = Object.groupBy(tokens, ({ state }) => state);
  return [
    rows(active.map((own) => token(own, now)), "No named token is active."),
    folded(`${revoked.length} revoked`, revoked.map((own) => token(own, now))),
    note("A token opens this dashboard and the admin API, and the action log shows its name. It cannot call a provider."),
  ];
}

function token({ id, name, role, team, created, state }, now) {
  return h(
    "li",
    { class: "token split", "data-key": id },
    h(
      "div",
      {},
      h("div", { class: "marks" }, h("h3", {}, name), badge("neutral", roleName({ role, team }))),
      h("small", {}, dotted(id, `created ${between(created, now)} ago`)),
    ),
    state === "active" && button("revokeToken", id, "Revoke", `Revoke ${name}`),
  );
}

export const tokenActions = { createToken, revokeToken };

async function createToken(_, overview) {
  const role = select("role", ROLES);
  const created = await confirm({
    title: "Create an admin token",
    fields: [
      field("Name", input("name", { maxlength: 100, required: "" })),
      field("Role", role),
      dependingOn(role, (chosen) => (chosen === "lead" ? [teamField(overview)] : [])),
    ],
    verb: "Create",
    send: (form) => ask("tokens", Object.fromEntries(form)),
  });
  if (created) await showSecret("The token is created", created.token);
}

function revokeToken(id) {
  return confirm({
    title: "Revoke this token?",
    text: "Whoever uses it is signed out at once. This cannot be undone.",
    verb: "Revoke",
    send: () => remove(`tokens/${id}`).then(() => "The token is revoked."),
  });
}
