// Signing in with a key. The address stays, so a shared link opens on its view afterwards.

import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { storeKey } from "../core/session.js";
import { hint } from "../parts/basics.js";
import { field, form } from "../parts/forms.js";

const REFUSALS = {
  401: "That key is unknown, or has been revoked.",
  403: "The dashboard takes an operator's or a viewer's key. That one is for a device or an aggregator.",
};

async function submit(values) {
  const key = values.key.trim();
  if (!/^[!-~]+$/.test(key))
    throw new Error("A key has no spaces or accents. Paste it as it was printed.");
  await request("GET", "/keys/current", { key }).catch((error) => {
    throw new Error(REFUSALS[error.status] ?? error.message);
  });
  storeKey(key, Boolean(values.lasting));
  dispatchEvent(new Event("leeway:session"));
}

export function signIn(refusal) {
  const body = h(
    "div.card.sign-in",
    null,
    h("h1", { tabindex: -1 }, "Sign in"),
    h("p.muted", null, "See every feeder's operating envelopes, and why each limit is what it is."),
    refusal && h("p.notice.warning", { role: "alert" }, REFUSALS[refusal.status]),
    form(
      { name: "sign-in", action: "Sign in", submit },
      field("Key", "key", {
        type: "password",
        required: true,
        wide: true,
        autocomplete: "current-password",
      }),
      h(
        "label.inline.wide",
        null,
        h("input", { type: "checkbox", name: "lasting" }),
        "Stay signed in on this device",
      ),
    ),
    hint(
      "No key yet? Where the service runs, ",
      h("code", null, "leeway keys create --role operator"),
      " prints one.",
    ),
  );
  return { title: "Sign in", body };
}
