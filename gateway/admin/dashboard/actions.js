// What the buttons do. Whatever cannot be undone asks first.

import { ask } from "./api.js";
import { byId, h } from "./dom.js";

const TOAST_LASTS = 6000;

const ACTIONS = {
  pause: {
    label: "Pause",
    warning: (team) => [`Pause team ${team}?`, "Its priced calls are refused and its live sessions end, until you resume it."],
    send: (team) => ask("pause", { team }),
    done: (team) => `Team ${team} is paused.`,
  },
  resume: {
    label: "Resume",
    send: (team) => ask("resume", { team }),
    done: (team) => `Team ${team} may spend again.`,
  },
  stop: {
    label: "Stop",
    warning: () => ["Stop this session?", "The gateway ends it at the provider. Whoever is in it is cut off."],
    send: (id) => ask("stop", { id }),
    done: () => "The session is being stopped.",
  },
  post: {
    label: "Billed",
    warning: () => ["Did the provider bill this call?", "The charge becomes final."],
    send: (id) => ask("resolve", { id, outcome: "charged" }),
    done: () => "The charge is posted.",
  },
  void: {
    label: "Not billed",
    warning: () => ["Did this call cost nothing?", "The charge is voided for good, and its budgets get the amount back."],
    send: (id) => ask("resolve", { id, outcome: "void" }),
    done: () => "The charge is voided.",
  },
};

/** `aria-disabled`, because a button that is really disabled loses the keyboard's focus. */
export function button(action, subject, name, disabled = false) {
  const attributes = { "data-action": action, "data-subject": subject, "aria-label": name, "aria-disabled": disabled };
  return h("button", attributes, ACTIONS[action].label);
}

export async function perform(pressed) {
  if (pressed.ariaDisabled === "true") return;
  const { label, warning, send, done } = ACTIONS[pressed.dataset.action];
  const { subject } = pressed.dataset;
  if (warning && !(await agreed(label, ...warning(subject)))) return;
  try {
    await send(subject);
    toast(done(subject), "");
  } catch (error) {
    toast(error.message, "bad");
  }
}

function agreed(label, question, consequence) {
  const dialog = byId("confirm");
  byId("question").textContent = question;
  byId("consequence").textContent = consequence;
  byId("agree").textContent = label;
  dialog.returnValue = "";
  dialog.onclick = ({ target }) => {
    if (target.matches("button")) dialog.close(target.value);
  };
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

let fading;

function toast(textContent, className) {
  Object.assign(byId("toast"), { textContent, className });
  clearTimeout(fading);
  fading = setTimeout(() => byId("toast").replaceChildren(), TOAST_LASTS);
}
