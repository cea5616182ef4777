// What the buttons do. An action gets its subject and the overview, and may return a sentence to show.

import { chargeActions } from "./charges.js";
import { explain } from "./explain.js";
import { grantActions } from "./grants.js";
import { keyActions } from "./keys-page.js";
import { sessionActions } from "./sessions.js";
import { spendActions } from "./spend-page.js";
import { teamActions } from "./teams.js";
import { toast } from "./toast.js";
import { tokenActions } from "./tokens-page.js";

const READS = { explain, ...spendActions };
const CHANGES = { ...teamActions, ...grantActions, ...sessionActions, ...chargeActions, ...keyActions, ...tokenActions };

const underWay = new Set(); // A double click does a thing once.

/** Says whether anything may have changed. */
export async function perform(action, subject, overview) {
  const task = `${action} ${subject}`;
  if (underWay.has(task)) return false;
  underWay.add(task);
  try {
    const done = await (READS[action] ?? CHANGES[action])(subject, overview);
    if (done) toast(done);
  } catch (error) {
    toast(error.message, "bad");
  }
  underWay.delete(task);
  return action in CHANGES;
}
