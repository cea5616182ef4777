// Who is signed in, and the buttons that their role may press. The gateway checks each request again.

import { badge, h } from "./dom.js";

// An action that is not named here is for admins alone.
const ALSO_FOR = {
  explain: ["viewer", "lead"],
  stop: ["lead"],
  createKey: ["lead"],
  rotateKey: ["lead"],
  revokeKey: ["lead"],
};

export const me = { name: "", role: "", team: null };

export const roleName = ({ role, team }) => (team ? `${role} of ${team}` : role);
export const signedIn = () => [h("span", {}, `Signed in as ${me.name} `), badge("neutral", roleName(me))];

/** Nothing, unless the role allows the action. `name` is the button's full name, for a screen reader. */
export function button(action, subject, text, name = text, attributes = {}) {
  if (me.role !== "admin" && !ALSO_FOR[action]?.includes(me.role)) return false;
  const own = { "data-key": action, "data-action": action, "data-subject": subject, "aria-label": name };
  return h("button", { ...own, ...attributes }, text);
}

export const buttons = (...offered) => offered.some(Boolean) && h("div", { class: "buttons" }, offered);

/** A call's id, which opens its explanation. */
export const callId = (id) => id && button("explain", id, h("code", {}, id), `Explain ${id}`, { class: "id" });
