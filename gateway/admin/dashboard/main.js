// Signs in, keeps asking the gateway for its overview, and draws the page.

import { perform } from "./actions.js";
import { expireAnswers, forgetAnswers } from "./answers.js";
import { adoptToken, ask, forgetToken, hasToken, keepToken, SignedOut } from "./api.js";
import { closeDialogs } from "./dialogs.js";
import { byId, say } from "./dom.js";
import { currentPage, drawPage } from "./pages.js";
import { me } from "./roles.js";

let overview = null;
let round = 0; // An answer to an earlier round is out of date.
let timer;

async function refresh() {
  const mine = ++round;
  clearTimeout(timer);
  if (!hasToken()) return signOut("");
  if (!overview && byId("fault").hidden) show("loading");
  try {
    const answers = await Promise.all([ask("me"), ask("overview")]);
    if (mine === round) accept(...answers);
  } catch (error) {
    if (mine !== round) return;
    if (error instanceof SignedOut) return signOut(error.message);
    show(overview ? "board" : "");
    report("Reconnecting", `${error.message} Trying again.`);
  }
  if (mine === round && !document.hidden) timer = setTimeout(refresh, currentPage().every);
}

function accept(who, latest) {
  if (byId("board").classList.contains("stale")) expireAnswers(); // They may be errors from the outage.
  Object.assign(me, who);
  drawPage((overview = latest));
  show("board");
  const { policy_fault, warnings } = overview;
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

/** The next person to sign in may be allowed to see less. */
function clearPage() {
  overview = null;
  forgetAnswers();
  closeDialogs();
  for (const element of document.querySelectorAll("[data-drawn], #toast")) element.replaceChildren();
  for (const form of document.forms) form.reset();
}

function signOut(why) {
  forgetToken();
  clearPage();
  show("sign-in");
  report("", why);
  byId("token").focus();
}

function followAddress() {
  if (adoptToken()) clearPage();
  update();
}

function update() {
  expireAnswers();
  redraw();
  refresh();
}

function redraw() {
  if (overview) drawPage(overview);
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

byId("find-call").addEventListener("submit", (event) => {
  event.preventDefault();
  perform("explain", event.target.elements.call.value.trim());
});

byId("board").addEventListener("click", async ({ target }) => {
  const pressed = target.closest("[data-action]");
  if (!pressed || pressed.ariaDisabled === "true") return;
  if (await perform(pressed.dataset.action, pressed.dataset.subject, overview)) update();
});

document.addEventListener("redraw", redraw);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
window.addEventListener("hashchange", followAddress);
followAddress();
