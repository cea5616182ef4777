// Signs in, asks the gateway every two seconds, and draws what it says.

import { accounts } from "./accounts.js";
import { perform } from "./actions.js";
import { refusals, sessions, uncertain } from "./activity.js";
import { adoptToken, ask, forgetToken, hasToken, keepToken, SignedOut } from "./api.js";
import { teams } from "./budgets.js";
import { chart } from "./chart.js";
import { byId, patch, say } from "./dom.js";

const EVERY = 2000;
const PANELS = { accounts, teams, sessions, uncertain, refusals };

let span = "hour";
let round = 0; // an answer to an earlier round is out of date
let timer;

async function refresh() {
  const mine = ++round;
  clearTimeout(timer);
  if (!hasToken()) return signOut("");
  if (byId("board").hidden && byId("fault").hidden) show("loading");
  try {
    const answers = await Promise.all([ask("overview"), ask(`chart?span=${span}`)]);
    if (mine === round) draw(...answers);
  } catch (error) {
    if (mine !== round) return;
    if (error instanceof SignedOut) return signOut(error.message);
    show(byId("board").hidden ? "" : "board");
    report("Reconnecting", `${error.message} Trying again.`);
  }
  if (mine === round && !document.hidden) timer = setTimeout(refresh, EVERY);
}

function draw(overview, spend) {
  const focused = document.activeElement;
  const heading = focused.closest("section")?.querySelector("h2");
  for (const [id, panel] of Object.entries(PANELS)) patch(byId(id), panel(overview));
  patch(byId("chart"), chart(spend));
  if (!focused.isConnected) heading?.focus({ preventScroll: true }); // its row has gone
  show("board");
  const { policy_fault, warnings = [] } = overview;
  const rejected = policy_fault ? [`The policy's last edit is rejected and does not apply: ${policy_fault}`] : [];
  report("Live", [...rejected, ...warnings].join(" "));
}

function show(view) {
  for (const id of ["loading", "sign-in", "board"]) byId(id).hidden = id !== view;
  byId("sign-out").hidden = view === "sign-in";
}

function report(connection, fault) {
  say(byId("connection"), connection);
  say(byId("fault"), fault);
  byId("connection").className = connection === "Live" ? "good" : "bad";
  byId("board").classList.toggle("stale", connection !== "Live");
  byId("fault").hidden = !fault;
}

function signOut(why) {
  forgetToken();
  for (const id of [...Object.keys(PANELS), "chart"]) byId(id).replaceChildren();
  show("sign-in");
  report("", why);
  byId("token").focus();
}

function start() {
  adoptToken();
  refresh();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(byId("token").value);
  event.target.reset();
  report("", "");
  refresh();
});

byId("sign-out").addEventListener("click", () => {
  forgetToken();
  refresh();
});

byId("spans").addEventListener("click", ({ target, currentTarget }) => {
  span = target.value ?? span;
  for (const choice of currentTarget.children) choice.ariaPressed = choice.value === span;
  refresh();
});

byId("board").addEventListener("click", ({ target }) => {
  if (target.dataset.action) perform(target).then(refresh);
});

document.addEventListener("visibilitychange", () => document.hidden || refresh());
window.addEventListener("hashchange", start);
start();
