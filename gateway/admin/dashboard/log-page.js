// What operators have done, newest first.

import { fromAnswer } from "./answers.js";
import { draw, h, note, rows } from "./dom.js";
import { count, moment } from "./format.js";
import { callId } from "./roles.js";

const SECONDS = 60;
const MOST_ROWS = 200;

export const drawLog = () => draw({ log: fromAnswer("actions", SECONDS, list) });

const list = (actions) => [
  rows(actions.slice(0, MOST_ROWS).map(entry), "Nobody has changed anything yet."),
  actions.length > MOST_ROWS && note(`The latest ${MOST_ROWS} of ${count(actions.length, "action")}.`),
];

function entry({ at, actor, action, subject, detail }) {
  const isCall = ["resolve", "stop"].includes(action) && /^[0-9a-f]+$/.test(subject);
  return h(
    "li",
    { class: "entry", "data-key": `${at} ${action} ${subject}` },
    h("small", {}, h("time", { datetime: at }, moment(at))),
    h("p", {}, h("strong", {}, action), " ", isCall ? callId(subject) : subject, " ", h("span", { class: "muted" }, detail)),
    h("small", {}, `by ${actor}`),
  );
}
