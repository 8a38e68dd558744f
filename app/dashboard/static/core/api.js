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
        ...(key && { Authorization: `Bearer ${key}` }),
        ...(isJson && { "Content-Type": "application/json" }),
      },
      body: isJson ? JSON.stringify(body) : body,
      signal: method === "GET" && !file ? AbortSignal.timeout(READ_TIMEOUT_MS) : null,
    });
    if (answer.status === 204) return null;
    if (answer.ok) return await (file ? answer.blob() : answer.json());
  } catch {
    throw unreachable(method);
  }
  throw refusal(answer.status, await answer.json().catch(() => ({})));
}

/** Posts a form, and gives the job that it starts. `fetch` can't tell what share has been sent. */
export function sendAsJob(address, body, onProgress) {
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    sending.open("POST", `v1${address}`);
    sending.setRequestHeader("Authorization", `Bearer ${storedKey()}`);
    sending.setRequestHeader("Prefer", "respond-async");
    sending.responseType = "json";
    sending.upload.onprogress = ({ loaded, total }) => onProgress(total ? loaded / total : 0);
    sending.onerror = () => reject(unreachable("POST"));
    sending.onload = () =>
      sending.status === 202
        ? resolve(sending.response)
        : reject(refusal(sending.status, sending.response ?? {}));
    sending.send(body);
  });
}

function unreachable(method) {
  const doubt = method === "GET" ? "" : " Check whether the change was made before you repeat it.";
  return new ApiError(0, `The service is unreachable.${doubt}`);
}

const refusal = (status, problem) =>
  new ApiError(status, problem.detail ?? `The service answered ${status}.`, problem.errors);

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
