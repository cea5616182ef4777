// One call's price, labels and entries in the ledger.

import { ask } from "./api.js";
import { inform } from "./dialogs.js";
import { badge, fact, h, note, split } from "./dom.js";
import { amount, dotted, moment, pairs, quantity, shortened } from "./format.js";

const TONES = { refused: "bad", uncertain: "warn", posted: "good" };

export async function explain(id) {
  const call = await ask(`calls/${encodeURIComponent(id)}`);
  const money = (value) => value !== undefined && quantity(value, call.unit);
  const facts = Object.entries({
    When: moment(call.at),
    Operation: call.operation,
    Team: call.team,
    Key: call.key,
    Provider: call.provider,
    Account: call.account,
    Quoted: money(call.quoted),
    Spent: money(call.spent),
    "Still held": call.held && money(call.held),
    Tokens: call.tokens && amount(call.tokens),
    Reason: call.reason,
  });
  const state = call.shadow ? badge("shadow", "let through in shadow mode") : badge(TONES[call.state] ?? "neutral", call.state);
  const details = [
    h("p", { class: "marks" }, h("code", {}, call.id), state, call.estimated && badge("warn", "estimated")),
    h("dl", { class: "facts" }, facts.map(([name, value]) => value && fact(name, value))),
    call.message && h("p", {}, shortened(call.message)),
    call.labels && h("p", { class: "marks" }, pairs(call.labels).map((pair) => badge("neutral", pair))),
    call.estimated && note("Its real cost could not be read, so the charge stands at what was held."),
    call.entries.length > 0 && [h("h3", {}, "In the ledger"), h("ul", { class: "rows" }, call.entries.map(entry))],
  ];
  await inform("One call, explained", h("div", {}, details));
}

function entry({ at, kind, held, spent, note }) {
  const change = (value, name) => value && `${name} ${value > 0 ? "+" : ""}${amount(value)}`;
  return h(
    "li",
    {},
    split(h("strong", {}, kind), h("span", {}, dotted(change(held, "held"), change(spent, "spent")))),
    h("small", {}, dotted(moment(at), note)),
  );
}
