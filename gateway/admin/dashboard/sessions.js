// The live sessions.

import { ask } from "./api.js";
import { confirm } from "./dialogs.js";
import { badge, h, rows } from "./dom.js";
import { amount, between, dotted, quantity } from "./format.js";
import { button, callId } from "./roles.js";

export const sessions = ({ sessions, now }) => rows(sessions.map((row) => session(row, now)), "No session is live.");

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
      callId(id),
    ),
    id && button("stop", id, "Stop", `Stop ${name}`, { "aria-disabled": state === "stopping" }),
  );
}

export const sessionActions = {
  stop: (id) =>
    confirm({
      title: "Stop this session?",
      text: "The gateway ends it at the provider. Whoever is in it is cut off.",
      verb: "Stop",
      send: () => ask("stop", { id }).then(() => "The session is being stopped."),
    }),
};
