// The admin API, and the token that opens it.

const KEY = "creditgate-token";
const PATIENCE = 35_000; // longer than the gateway waits for its ledger

export class SignedOut extends Error {}

export const hasToken = () => sessionStorage.getItem(KEY) !== null;
export const keepToken = (token) => sessionStorage.setItem(KEY, token.trim());
export const forgetToken = () => sessionStorage.removeItem(KEY);

/** Take `#token=…` out of the address bar, where it could be seen, bookmarked or shared. */
export function adoptToken() {
  // In a query a plus is a space, but base64 tokens have real ones.
  const token = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (token === null) return;
  keepToken(token);
  history.replaceState(null, "", location.pathname);
}

/** GET, or with a `body` POST. An error's message is fit to show. */
export async function ask(path, body) {
  // A header is made of bytes, and the gateway compares them with the token's UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(KEY)));
  const response = await fetch(`api/${path}`, {
    method: body ? "POST" : "GET",
    headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE),
  }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  if (response.status === 401) throw new SignedOut("The gateway does not accept that token.");
  const reply = await response.json().catch(() => null);
  if (!response.ok || !reply) throw new Error(reply?.error ?? `The gateway answered with status ${response.status}.`);
  return reply;
}
