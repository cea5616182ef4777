// The pages, and which of them the address names.

import { byId, draw, h } from "./dom.js";
import { drawKeys } from "./keys-page.js";
import { drawLog } from "./log-page.js";
import { drawOverview } from "./overview-page.js";
import { me, signedIn } from "./roles.js";
import { drawSpend } from "./spend-page.js";
import { drawTokens } from "./tokens-page.js";

// `every` is how often the overview is asked for, in milliseconds. Other pages need only its clock and its teams.
const PAGES = [
  { id: "overview", title: "Overview", draw: drawOverview, every: 2000 },
  { id: "spend", title: "Spend", draw: drawSpend, every: 10_000 },
  { id: "keys", title: "Keys", draw: drawKeys, every: 10_000 },
  { id: "tokens", title: "Tokens", draw: drawTokens, every: 10_000, onlyFor: "admin" },
  { id: "log", title: "Log", draw: drawLog, every: 10_000 },
];

const offered = () => PAGES.filter(({ onlyFor }) => !onlyFor || onlyFor === me.role);

export const currentPage = () => offered().find(({ id }) => location.hash === `#${id}`) ?? PAGES[0];

export function drawPage(overview) {
  const current = currentPage();
  const focused = document.activeElement;
  const heading = focused.closest("section")?.querySelector("h2");
  const link = ({ id, title }) => h("a", { href: `#${id}`, "aria-current": id === current.id && "page" }, title);
  draw({ who: signedIn(), pages: offered().map(link) });
  for (const { id } of PAGES) byId(`${id}-page`).hidden = id !== current.id;
  document.title = `${current.title} · creditgate`;
  current.draw(overview);
  if (!focused.isConnected) heading?.focus({ preventScroll: true }); // Its row has gone.
  if (focused.closest(".page[hidden]")) byId("pages").querySelector("[aria-current=page]").focus();
}
