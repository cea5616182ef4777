// Dialogs. They stand outside the part of the page that is redrawn, so an update never disturbs one.

import { h } from "./dom.js";
import { field } from "./fields.js";

export const closeDialogs = () => document.querySelectorAll("dialog").forEach((dialog) => dialog.close());

/**
 * Ask before acting. `send` gets the form's data, and its error is shown with the form left as it was.
 * The result is that of `send`, or undefined if the dialog was cancelled.
 */
export async function confirm({ title, text, fields = [], verb, send }) {
  const fault = h("p", { class: "banner", role: "alert", hidden: "" });
  const submit = h("button", { class: "primary" }, verb);
  const { dialog, form, closed } = open(title, [text && h("p", { class: "muted" }, text), fields, fault], "Cancel", submit);
  let sending;
  form.onsubmit = (event) => {
    event.preventDefault();
    // A button that is really disabled would lose the keyboard's focus.
    if (submit.ariaDisabled === "true") return;
    submit.ariaDisabled = "true";
    sending = attempt();
  };
  async function attempt() {
    try {
      const result = await send(new FormData(form));
      dialog.close();
      return result;
    } catch (error) {
      if (!dialog.open) throw error;
      Object.assign(fault, { textContent: error.message, hidden: false });
      submit.ariaDisabled = "false";
    }
  }
  await closed;
  return sending;
}

/** Show something to read. It opens at its top, however long it is. */
export function inform(title, content) {
  const { dialog, closed } = open(title, content, "Close");
  dialog.querySelector("h2").focus();
  return closed;
}

export function showSecret(title, secret) {
  const box = h("textarea", { name: "secret", class: "secret", rows: 3, readonly: "", spellcheck: false }, secret);
  const copy = h("button", { type: "button", class: "primary", "aria-live": "polite" }, "Copy");
  copy.onclick = async () => {
    box.select();
    try {
      await navigator.clipboard.writeText(secret);
      copy.textContent = "Copied";
    } catch {
      copy.textContent = "Selected: copy it by hand"; // A page on plain HTTP may have no clipboard.
    }
  };
  box.onfocus = () => box.select();
  const warning = h("p", { class: "muted" }, "Copy it now. The gateway keeps only its hash, so it cannot be shown again.");
  return open(title, [warning, field("Secret", box)], "Done", copy).closed;
}

function open(title, content, dismissal, main) {
  const dismiss = h("button", { type: "button" }, dismissal);
  const heading = h("h2", { id: "dialog-title", tabindex: -1 }, title);
  const form = h("form", {}, heading, content, h("div", { class: "buttons" }, dismiss, main));
  const dialog = h("dialog", { "aria-labelledby": "dialog-title" }, form);
  dismiss.onclick = () => dialog.close();
  document.body.append(dialog);
  dialog.showModal();
  (form.querySelector("input, select, textarea") ?? dismiss).focus();
  const closed = new Promise((resolve) => (dialog.onclose = () => resolve(dialog.remove())));
  return { dialog, form, closed };
}
