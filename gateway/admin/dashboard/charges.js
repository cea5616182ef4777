// Uncertain charges, which are resolved one by one or many at once.

import { ask } from "./api.js";
import { confirm } from "./dialogs.js";
import { folded, h, note, rows, split } from "./dom.js";
import { dependingOn, field, select } from "./fields.js";
import { between, count, dotted, quantity } from "./format.js";
import { button, buttons, callId } from "./roles.js";

const IN_VIEW = 3;
const OUTCOMES = [["", "Choose…"], ["charged", "Billed: make them final"], ["void", "Not billed: void them"]];

export const resolveManyButton = ({ uncertain }) => uncertain.length > 1 && button("resolveMany", "", "Resolve many");

export function charges({ uncertain, uncertain_count, now }) {
  const some = uncertain_count > uncertain.length ? `The latest ${uncertain.length} of ${uncertain_count}. ` : "";
  const all = uncertain.map((row) => charge(row, now));
  return [
    rows(all.slice(0, IN_VIEW), "Nothing to resolve."),
    folded(`${all.length - IN_VIEW} more`, all.slice(IN_VIEW)),
    all.length > 0 && note(`${some}These calls may have been billed, so they count as spent until resolved.`),
  ];
}

function charge({ id, at, provider, team, operation, amount, unit }, now) {
  return h(
    "li",
    { class: "charge", "data-key": id },
    split(h("p", {}, h("strong", {}, team ?? provider), " ", operation), h("span", {}, quantity(amount, unit))),
    split(callId(id), h("small", {}, `${between(at, now)} ago`)),
    buttons(button("post", id, "Billed", `Billed: ${id}`), button("void", id, "Not billed", `Not billed: ${id}`)),
  );
}

export const chargeActions = {
  post: (id) =>
    confirm({
      title: "Did the provider bill this call?",
      text: "The charge becomes final.",
      verb: "Billed",
      send: () => ask("resolve", { id, outcome: "charged" }).then(() => "The charge is posted."),
    }),
  void: (id) =>
    confirm({
      title: "Did this call cost nothing?",
      text: "The charge is voided for good, and its budgets get the amount back.",
      verb: "Not billed",
      send: () => ask("resolve", { id, outcome: "void" }).then(() => "The charge is voided."),
    }),
  resolveMany,
};

function resolveMany(_, { uncertain, now }) {
  const teams = [...new Set(uncertain.map(({ team }) => team).filter(Boolean))].sort();
  const which = select("which", [
    ["ticked", "Those ticked below"],
    ...teams.map((team) => [`team:${team}`, `All of team ${team}, listed or not`]),
    ["all", "All of every team, listed or not"],
  ]);
  const ticks = h("fieldset", {}, h("legend", {}, "Charges"), uncertain.map((row) => tick(row, now)));
  return confirm({
    title: "Resolve many charges",
    text: "A billed charge stands at the amount shown. A voided one goes back to its budgets, for good.",
    fields: [
      field("Which", which),
      dependingOn(which, (value) => (value === "ticked" ? [ticks] : [])),
      field("Outcome", select("outcome", OUTCOMES, { required: "" })),
    ],
    verb: "Resolve",
    async send(form) {
      const { resolved } = await ask("resolve-all", { outcome: form.get("outcome"), ...chosen(form) });
      return `Resolved ${count(resolved, "charge")}.`;
    },
  });
}

function tick({ id, at, provider, team, operation, amount, unit }, now) {
  const text = [dotted(team ?? provider, operation, quantity(amount, unit)), h("small", {}, dotted(id, `${between(at, now)} ago`))];
  return h("label", { class: "tick" }, h("input", { type: "checkbox", name: "ids", value: id, checked: "" }), h("span", {}, text));
}

function chosen(form) {
  const which = form.get("which");
  if (which === "all") return {};
  if (which !== "ticked") return { team: which.slice("team:".length) };
  if (!form.has("ids")) throw new Error("Tick at least one charge.");
  return { ids: form.getAll("ids") };
}
