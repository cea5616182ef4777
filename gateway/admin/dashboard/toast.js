// A short message at the foot of the page.

import { byId } from "./dom.js";

const LASTS = 6000;

let fading;

export function toast(textContent, className = "") {
  Object.assign(byId("toast"), { textContent, className });
  clearTimeout(fading);
  fading = setTimeout(() => byId("toast").replaceChildren(), LASTS);
}
