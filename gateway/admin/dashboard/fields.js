// The fields of a dialog's form.

import { h } from "./dom.js";

export const input = (name, attributes = {}) =>
  h("input", { name, autocomplete: "off", autocapitalize: "none", spellcheck: false, ...attributes });

/** Each of `options` is a value and its text. */
export const select = (name, options, attributes = {}) =>
  h("select", { name, ...attributes }, options.map(([value, text]) => h("option", { value }, text)));

export function field(label, control, hint) {
  control.id = `field-${control.name}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const help = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, help);
}

/** The overview lists only so many teams. Past that, the name is typed. */
export function teamField({ teams, team_count }) {
  const names = teams.map(({ name }) => name).sort();
  const options = names.map((name) => [name, name]);
  return field("Team", team_count > names.length ? input("team", { required: "" }) : select("team", options, { required: "" }));
}

/** The fields that `fieldsFor` gives for the choice, replaced whenever that changes. */
export function dependingOn(choice, fieldsFor) {
  const place = h("div", { class: "fields" });
  const fill = () => {
    place.replaceChildren(...fieldsFor(choice.value));
    place.hidden = !place.firstChild;
  };
  choice.addEventListener("change", fill);
  fill();
  return place;
}
