// What is going on: live sessions, uncertain charges and refusals.

import { button } from "./actions.js";
import { badge, h, note, rows, split } from "./dom.js";
import { amount, between, count, dotted, quantity, shortened } from "./format.js";

const MOST_REFUSALS = 8;

export function sessions({ sessions, now }) {
  return [rows(sessions.map((row) => session(row, now)), "No session is live.")];
}

function session({ id, provider, team, operation, room, started, per_minute, spent, unit, state }, now) {
  const name = room ?? operation ?? "session";
  return h(
    "li",
    { class: "session split", "data-key": id ?? `${room} ${started}` },
    h(
      "div",
      {},
      h("p", {}, h("strong", {}, team ?? provider), " ", name, " ", state !== "live" && badge("warn", state)),
      h("small", {}, dotted(between(started, now), id && quantity(spent, unit), `${amount(per_minute)} a minute`)),
    ),
    id && button("stop", id, `Stop ${name}`, state === "stopping"),
  );
}

export function uncertain({ uncertain, uncertain_count, now }) {
  const some = uncertain_count > uncertain.length ? `The latest ${uncertain.length} of ${uncertain_count}. ` : "";
  return [
    rows(uncertain.map((row) => charge(row, now)), "Nothing to resolve."),
    uncertain.length && note(`${some}These calls may have been billed, so they count as spent until resolved.`),
  ];
}

function charge({ id, at, provider, team, operation, amount, unit }, now) {
  return h(
    "li",
    { class: "charge", "data-key": id },
    split(h("p", {}, h("strong", {}, team ?? provider), " ", operation), h("span", {}, quantity(amount, unit))),
    h("small", {}, `${between(at, now)} ago · `, h("code", {}, id)),
    h("div", { class: "buttons" }, button("post", id, `Billed: ${id}`), button("void", id, `Not billed: ${id}`)),
  );
}

export function refusals({ refusals, now }) {
  // One caller in a retry loop must not hide the others.
  const alike = Map.groupBy(refusals, (row) => [row.provider, row.team, row.operation, row.reason, row.shadow].join());
  const latest = [...alike].slice(0, MOST_REFUSALS);
  return [rows(latest.map(([key, group]) => refusal(key, group, now)), "No call has been refused.")];
}

function refusal(key, group, now) {
  const { id, at, provider, team, reason, message, shadow } = group[0];
  const when = h("small", {}, dotted(group.length > 1 && count(group.length, "time"), `${between(at, now)} ago`));
  const verdict = shadow ? badge("warn", `${reason} (shadow)`) : badge("bad", reason);
  return h(
    "li",
    { class: "refusal", "data-key": key, title: id },
    h("strong", {}, team ?? provider),
    h("div", {}, verdict),
    h("p", { class: "muted" }, shortened(message)),
    when,
  );
}
