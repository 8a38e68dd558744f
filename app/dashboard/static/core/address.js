// Each view's address, in the fragment: its path names the view, and its query holds the choices.

import { path, withQuery } from "./api.js";

const VIEWS = [
  [/^\/?$/, "fleet"],
  [/^\/backstop$/, "backstop"],
  [/^\/keys$/, "keys"],
  [/^\/audit$/, "audit"],
  [/^\/feeders\/([^/]+)$/, "feeder"],
  [/^\/feeders\/([^/]+)\/customers\/([^/]+)$/, "customer"],
  [/^\/feeders\/([^/]+)\/cohorts\/([^/]+)$/, "cohort"],
  [/^\/feeders\/([^/]+)\/compliance$/, "compliance"],
  [/^\/feeders\/([^/]+)\/runs$/, "runs"],
  [/^\/feeders\/([^/]+)\/runs\/([^/]+)$/, "run"],
  [/^\/feeders\/([^/]+)\/overrides$/, "overrides"],
  [/^\/feeders\/([^/]+)\/inputs$/, "inputs"],
  [/^\/feeders\/([^/]+)\/policy$/, "policy"],
];

/** `view` is null for an address that names none. `item` is a customer, a cohort or a run. */
export function currentRoute() {
  const [, place, search] = location.hash.match(/^#?([^?]*)\??(.*)$/);
  const query = Object.fromEntries(new URLSearchParams(search));
  const [pattern, view] = VIEWS.find(([each]) => each.test(place)) ?? [];
  try {
    const [feederId, item] = place.match(pattern).slice(1).map(decodeURIComponent);
    return { view: view ?? null, place, feederId, item, query };
  } catch {
    return { view: null, place, query };
  }
}

export function feederAddress(feederId, section, item, query) {
  const tail = (section ? `/${section}` : "") + (item ? path`/${item}` : "");
  return withQuery(path`#/feeders/${feederId}` + tail, query);
}

/** The interval that is being looked at, to carry from one view to the next. */
export function chosenTime() {
  const { day, at } = currentRoute().query;
  return { day, at };
}

/** Change choices within the view, without adding to the history. Null drops one. */
export function choose(changes) {
  const { place, query } = currentRoute();
  history.replaceState(null, "", withQuery(`#${place || "/"}`, { ...query, ...changes }));
  dispatchEvent(new Event("leeway:choice"));
}

export const redraw = () => dispatchEvent(new Event("leeway:redraw"));
export const refresh = () => dispatchEvent(new Event("leeway:refresh"));
