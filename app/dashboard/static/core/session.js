// The key, or a person's token. It lasts as long as the tab, unless its holder asks to stay.

const ITEM = "leeway.key";

// `tags` are null for the whole fleet. `onlyViews` is about the feeder that is on the screen.
export const session = { role: null, name: null, tags: null, onlyViews: false };

export const storedKey = () => sessionStorage.getItem(ITEM) ?? localStorage.getItem(ITEM);
export const isPerson = () => Boolean(storedKey()?.startsWith("lw_person."));
export const mayAct = () => session.role === "operator" && !session.onlyViews;

/** A person may be an operator of some feeders, and a viewer of others. */
export function hasOwnTag(tags) {
  const own = new Set(session.tags.map((tag) => tag.toLowerCase()));
  return tags.some((tag) => own.has(tag.toLowerCase()));
}

export function storeKey(key, lasting) {
  forgetKey();
  (lasting ? localStorage : sessionStorage).setItem(ITEM, key);
}

export function forgetKey() {
  sessionStorage.removeItem(ITEM);
  localStorage.removeItem(ITEM);
  session.role = session.name = session.tags = null;
}

/** Takes the key from a sign-in link, and leaves it in neither the address nor the history. */
export function takeKeyFromAddress() {
  if (!location.hash.startsWith("#key=")) return;
  const key = new URLSearchParams(location.hash.slice(1)).get("key");
  history.replaceState(null, "", location.pathname);
  storeKey(encodeURIComponent(key), false);
}
