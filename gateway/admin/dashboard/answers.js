// Keeps the answers that cost more than the overview, so that drawing a page does not ask for them again.

import { ask } from "./api.js";
import { empty, h } from "./dom.js";

const kept = new Map();

/** Ask for the page to be drawn again from what is already known. */
export const redraw = () => document.dispatchEvent(new Event("redraw"));

export const forgetAnswers = () => kept.clear();
export const expireAnswers = () => kept.forEach((answer) => (answer.due = 0));

/** What `view` makes of the last answer to `path`. One that is older than `seconds` is asked for again. */
export function fromAnswer(path, seconds, view) {
  if (!kept.has(path)) kept.set(path, { due: 0 });
  const answer = kept.get(path);
  if (!answer.loading && performance.now() >= answer.due) load(path, answer, seconds);
  if (answer.error) return h("p", { class: "banner", role: "status" }, answer.error.message);
  return answer.reply ? view(answer.reply) : empty("Adding it up…");
}

async function load(path, answer, seconds) {
  Object.assign(answer, { loading: true, due: Infinity });
  const outcome = await ask(path).then((reply) => ({ reply, error: null }), (error) => ({ error }));
  // If it expired on its way here, it stays expired.
  Object.assign(answer, outcome, { loading: false, due: answer.due && performance.now() + seconds * 1000 });
  redraw();
}
