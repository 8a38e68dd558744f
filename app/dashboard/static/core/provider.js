// Signing in through the OpenID Connect provider, and signing out.

import { redraw } from "./address.js";
import { request } from "./api.js";
import { forgetKey, isPerson, storedKey, storeKey } from "./session.js";

const ATTEMPT_ITEM = "leeway.attempt";
const SIGNED_OUT_ITEM = "leeway.signed-out";

let isAvailable = false;
let asking = null;

/** False until the service has said otherwise. */
export function hasProvider() {
  if (asking) return isAvailable;
  asking = request("GET", "/sign-in", { key: null }).then(
    ({ available }) => {
      isAvailable = available;
      if (available) redraw();
    },
    () => {
      asking = null;
    },
  );
  return isAvailable;
}

export async function startSignIn() {
  // After a sign-out the next person may be someone else, whom the provider must not wave through.
  const body = { prompt_login: localStorage.getItem(SIGNED_OUT_ITEM) !== null };
  const { url, verifier } = await request("POST", "/sign-in/attempts", { body, key: null });
  sessionStorage.setItem(ATTEMPT_ITEM, JSON.stringify({ verifier, view: location.hash }));
  location.assign(url);
}

/** If the provider has just sent the browser back, signs in. Gives why that failed, or null. */
export async function finishSignIn() {
  const query = new URLSearchParams(location.search);
  if (!query.has("code") && !query.has("error")) return null;
  const attempt = JSON.parse(sessionStorage.getItem(ATTEMPT_ITEM));
  sessionStorage.removeItem(ATTEMPT_ITEM);
  history.replaceState(null, "", location.pathname + (attempt?.view ?? ""));
  if (!attempt) return new Error("That sign-in was not started in this tab. Start it again here.");
  if (query.has("error")) {
    const cause = query.get("error_description") ?? query.get("error");
    return new Error(`The provider did not sign you in: ${cause}`);
  }
  const body = { code: query.get("code"), state: query.get("state"), verifier: attempt.verifier };
  try {
    storeKey((await request("POST", "/sign-in", { body, key: null })).token, false);
  } catch (error) {
    return new Error(error.message);
  }
  localStorage.removeItem(SIGNED_OUT_ITEM);
  return null;
}

export function signOut() {
  if (isPerson()) {
    localStorage.setItem(SIGNED_OUT_ITEM, "");
    // The tab forgets the token whatever comes of this, and then nobody has it.
    request("DELETE", "/sign-in", { key: storedKey() }).catch(() => {});
  }
  forgetKey();
  dispatchEvent(new Event("leeway:session"));
}
