// The admin API, and the token that opens it.

import { sentence } from "./format.js";

const KEY = "creditgate-token";
const PATIENCE = 35_000; // longer than the gateway waits for its ledger

export class SignedOut extends Error {}

export const hasToken = () => sessionStorage.getItem(KEY) !== null;
export const keepToken = (token) => sessionStorage.setItem(KEY, token.trim().replace(/^Bearer +/i, ""));
export const forgetToken = () => sessionStorage.removeItem(KEY);

/** Take `#token=…` out of the address bar, where it could be seen, bookmarked or shared. Says if there was one. */
export function adoptToken() {
  // In a query a plus is a space, but base64 tokens have real ones.
  const token = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (token === null) return false;
  keepToken(token);
  history.replaceState(null, "", location.pathname);
  return true;
}

/** GET, or with a `body` POST. */
export const ask = async (path, body) => (await send(body ? "POST" : "GET", path, body)).json();
export const remove = (path) => send("DELETE", path);

/** A plain link cannot carry the token, so the file is fetched first. */
export async function download(path, name) {
  const href = URL.createObjectURL(await (await send("GET", path)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), PATIENCE);
}

/** An error's message is fit to show. */
async function send(method, path, body) {
  // A header is made of bytes, and the gateway compares them with the token's UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(KEY)));
  const response = await fetch(`api/${path}`, {
    method,
    headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE),
  }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401) throw new SignedOut("The gateway does not accept that token. It may have expired.");
  const reply = await response.json().catch(() => null);
  const message = sentence(reply?.error ?? `The gateway answered with status ${response.status}.`);
  // Every role may ask for these two, so a 403 means that the token has no role at all.
  throw response.status === 403 && ["me", "overview"].includes(path) ? new SignedOut(message) : new Error(message);
}
