// The latest refusals.

import { badge, h, rows } from "./dom.js";
import { between, count, dotted, shortened } from "./format.js";
import { callId } from "./roles.js";

const MOST_SHOWN = 8;

export function refusals({ refusals, now }) {
  // One caller in a retry loop must not hide the others.
  const alike = Map.groupBy(refusals, (row) => [row.provider, row.team, row.operation, row.reason, row.shadow].join());
  const latest = [...alike].slice(0, MOST_SHOWN);
  return rows(latest.map(([key, group]) => refusal(key, group, now)), "No call has been refused.");
}

function refusal(key, group, now) {
  const { id, at, provider, team, reason, message, shadow } = group[0];
  return h(
    "li",
    { class: "refusal", "data-key": key },
    h("strong", {}, team ?? provider),
    h("div", {}, shadow ? badge("shadow", `${reason} (shadow)`) : badge("bad", reason)),
    h("p", { class: "muted" }, shortened(message)),
    h("div", {}, callId(id)),
    h("small", {}, dotted(group.length > 1 && count(group.length, "time"), `${between(at, now)} ago`)),
  );
}
