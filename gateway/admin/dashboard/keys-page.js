// Gateway keys: the list, and creating, rotating and revoking one.

import { fromAnswer } from "./answers.js";
import { ask, remove } from "./api.js";
import { bars } from "./budgets.js";
import { confirm, showSecret } from "./dialogs.js";
import { badge, draw, folded, h, note, rows } from "./dom.js";
import { field, input, select, teamField } from "./fields.js";
import { between, dotted, pairs } from "./format.js";
import { button, buttons } from "./roles.js";

const SECONDS = 20;
const LIFETIMES = [["", "Never"], ["1h", "In an hour"], ["1d", "In a day"], ["7d", "In 7 days"], ["30d", "In 30 days"], ["90d", "In 90 days"], ["365d", "In a year"]];
const GRACES = [["1h", "An hour"], ["1d", "A day"], ["7d", "7 days"], ["0", "None: it stops now"]];

const names = new Map(); // By id, for the dialogs' titles.

export function drawKeys(overview) {
  draw({
    "keys-tools": overview.team_count > 0 && button("createKey", "", "Create key", "Create key", { class: "primary" }),
    keys: fromAnswer("keys", SECONDS, (keys) => list(keys.toReversed(), overview)),
  });
}

function list(keys, overview) {
  const { active = [], past = [] } = Object.groupBy(keys, ({ state }) => (state === "active" ? state : "past"));
  return [
    rows(active.map((own) => key(own, overview)), "No key is active."),
    folded(`${past.length} revoked or expired`, past.map((own) => key(own, overview))),
    note("Keys that are written in the policy are not listed here."),
  ];
}

function key({ id, name, team, created, expires, state, labels, grace_until, budgets }, { now }) {
  const active = state === "active";
  const title = name ?? id;
  names.set(id, title);
  const marks = [
    !active && badge("bad", state),
    active && grace_until && badge("warn", `Old secret works for ${between(now, grace_until)}`),
    pairs(labels).map((pair) => badge("neutral", pair)),
  ];
  const ends = active && expires && `expires in ${between(now, expires)}`;
  return h(
    "li",
    { class: "key", "data-key": id },
    h(
      "div",
      {},
      h("h3", {}, title),
      h("small", {}, dotted(team, name && id, `created ${between(created, now)} ago`, ends)),
      h("div", { class: "marks" }, marks),
    ),
    budgets.length ? bars(budgets, { now }) : h("p", { class: "budgets muted" }, "No budget of its own"),
    active && buttons(button("rotateKey", id, "Rotate", `Rotate ${title}`), button("revokeKey", id, "Revoke", `Revoke ${title}`)),
  );
}

export const keyActions = { createKey, rotateKey, revokeKey };

async function createKey(_, overview) {
  const created = await confirm({
    title: "Create a key",
    fields: [
      field("Name", input("name", { maxlength: 100, required: "" }), "Reports show it, so say which app or person has the key."),
      teamField(overview),
      field("Budget", input("budget"), "Optional, such as 40 USD/week, or 500 in total. The team's budgets apply too."),
      field("Expires", select("expires", LIFETIMES)),
      field("Labels", h("textarea", { name: "labels", rows: 2, autocapitalize: "none" }), "Optional. One on each line, such as user=u42."),
    ],
    verb: "Create",
    send: (form) =>
      ask("keys", {
        team: form.get("team"),
        name: form.get("name").trim(),
        budget: form.get("budget").trim() || null,
        expires: form.get("expires") || null,
        labels: parseLabels(form.get("labels")),
      }),
  });
  if (created) await showSecret("The key is created", created.key);
}

function parseLabels(text) {
  const found = text.split("\n").filter((line) => line.trim()).map((line) => line.trim().match(/^([^=]+?) *= *(.+)$/));
  if (found.includes(null)) throw new Error("Write each label as NAME=VALUE, like user=u42.");
  return Object.fromEntries(found.map(([, name, value]) => [name, value]));
}

async function rotateKey(id) {
  const rotated = await confirm({
    title: `Rotate ${names.get(id)}?`,
    text: "The key gets a new secret, and keeps its budget and all that it has spent.",
    fields: [field("Grace", select("grace", GRACES), "How long the old secret goes on working.")],
    verb: "Rotate",
    send: (form) => ask(`keys/${id}/rotate`, { grace: form.get("grace") }),
  });
  if (rotated) await showSecret("The key has a new secret", rotated.key);
}

function revokeKey(id) {
  return confirm({
    title: `Revoke ${names.get(id)}?`,
    text: "Every call with this key is refused from now on. This cannot be undone.",
    verb: "Revoke",
    send: () => remove(`keys/${id}`).then(() => "The key is revoked."),
  });
}
