// The public API. Addresses are relative, so a proxy may serve Leeway under any path.

import { storedKey } from "./session.js";

const READ_TIMEOUT_MS = 30_000;
const MOST_KEPT = 40;
const recent = new Map();
const kept = new Map();

/** `status` is 0 where there was no answer. `faults` are the problem's `errors`. */
export class ApiError extends Error {
  constructor(status, message, faults = []) {
    super(message);
    Object.assign(this, { status, faults });
  }
}

/** A template tag that escapes each name put into a path. */
export const path = (parts, ...names) =>
  String.raw({ raw: parts }, ...names.map(encodeURIComponent));

export function withQuery(address, query = {}) {
  const given = Object.entries(query).filter(([, value]) => (value ?? "") !== "");
  return given.length ? `${address}?${new URLSearchParams(given)}` : address;
}

export async function request(method, address, { body, key = storedKey(), file = false } = {}) {
  const isJson = body !== undefined && !(body instanceof FormData);
  let answer;
  try {
    answer = await fetch(`v1${address}`, {
      method,
      headers: {
        Authorization: `Bearer ${key}`,
        ...(isJson && { "Content-Type": "application/json" }),
      },
      body: isJson ? JSON.stringify(body) : body,
      signal: method === "GET" && !file ? AbortSignal.timeout(READ_TIMEOUT_MS) : null,
    });
    if (answer.status === 204) return null;
    if (answer.ok) return await (file ? answer.blob() : answer.json());
  } catch {
    const doubt =
      method === "GET" ? "" : " Check whether the change was made before you repeat it.";
    throw new ApiError(0, `The service is unreachable.${doubt}`);
  }
  const problem = await answer.json().catch(() => ({}));
  throw new ApiError(
    answer.status,
    problem.detail ?? `The service answered ${answer.status}.`,
    problem.errors,
  );
}

function remembered(store, name, address) {
  if (!store.has(name)) {
    const answer = request("GET", address);
    store.set(name, answer);
    answer.catch(() => store.delete(name));
  }
  return store.get(name);
}

/** Read at most once between polls, so that sorting or sliding asks only for what is new. */
export function get(address, query) {
  const whole = withQuery(address, query);
  return remembered(recent, whole, whole);
}

/** For what never changes while `edition` is the same. */
export function getFixed(address, query, edition = "") {
  if (kept.size > MOST_KEPT) kept.delete(kept.keys().next().value);
  const whole = withQuery(address, query);
  return remembered(kept, `${edition} ${whole}`, whole);
}

export async function getAll(address, query) {
  let page = await get(address, { ...query, limit: 5000 });
  let items = page.items;
  while (page.next) {
    page = await get(address, { ...query, limit: 5000, cursor: page.next });
    items = items.concat(page.items);
  }
  return items;
}

export const forgetRecent = () => recent.clear();
