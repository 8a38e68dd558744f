// Signing in, as a person or with a key. A shared link opens on its view afterwards.

import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";
import { hasProvider, startSignIn } from "../core/provider.js";
import { storeKey } from "../core/session.js";
import { hint } from "../parts/basics.js";
import { field, form } from "../parts/forms.js";

const WRONG_ROLE =
  "The dashboard takes an operator's or a viewer's key. That one is for a device or an aggregator.";

const reasonFor = ({ status, message }) =>
  status === 403
    ? WRONG_ROLE
    : capitalised(message.replace(/^the key/, "that key")).replace(/\.?$/, ".");

async function submit(values) {
  const key = values.key.trim();
  if (!/^[!-~]+$/.test(key))
    throw new Error("A key has no spaces or accents. Paste it as it was printed.");
  await request("GET", "/keys/current", { key }).catch((error) => {
    throw new Error(reasonFor(error));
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
    refusal && h("p.notice.warning", { role: "alert" }, reasonFor(refusal)),
    hasProvider() &&
      form({ name: "provider", action: "Sign in with your organisation", submit: startSignIn }),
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
