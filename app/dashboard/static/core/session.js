// The key. It lasts as long as the tab, unless its holder asks to stay signed in.

const ITEM = "leeway.key";

export const session = { role: null, name: null };

export const storedKey = () => sessionStorage.getItem(ITEM) ?? localStorage.getItem(ITEM);
export const mayAct = () => session.role === "operator";

export function storeKey(key, lasting) {
  forgetKey();
  (lasting ? localStorage : sessionStorage).setItem(ITEM, key);
}

export function forgetKey() {
  sessionStorage.removeItem(ITEM);
  localStorage.removeItem(ITEM);
  session.role = session.name = null;
}

/** Takes the key from a sign-in link, and leaves it in neither the address nor the history. */
export function takeKeyFromAddress() {
  if (!location.hash.startsWith("#key=")) return;
  const key = new URLSearchParams(location.hash.slice(1)).get("key");
  history.replaceState(null, "", location.pathname);
  storeKey(encodeURIComponent(key), false);
}
