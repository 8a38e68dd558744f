// Loads the view that the address names, draws it, and keeps it fresh.
// A view exports `load(route)`, and `render(data, route)`, which gives `{ title, body }`.

import { currentRoute } from "./core/address.js";
import { ApiError, forgetRecent, get, path, request } from "./core/api.js";
import { patch } from "./core/dom.js";
import { finishSignIn } from "./core/provider.js";
import { forgetKey, hasOwnTag, session, storedKey, takeKeyFromAddress } from "./core/session.js";
import { closeDialog } from "./parts/dialog.js";
import { forgetForms } from "./parts/forms.js";
import { frame, placeholder } from "./parts/frame.js";
import { signIn } from "./views/sign-in.js";

const POLL_MS = 5000;
const BUSY_POLL_MS = 1000;

let shown = {}; // `place`, `view`, `route`, `data`, `readAt` and `error`, as far as they are known
let refusal = null;
let loading = null;
let pollTimer;
let readingSince = Date.now();

function draw() {
  const { view, data, route, error } = shown;
  const page = !storedKey()
    ? signIn(refusal)
    : data
      ? view.render(data, route)
      : placeholder(error);
  document.title = `${page.title} · Leeway`;
  patch(document.getElementById("page"), frame(page, shown));
}

async function read(route) {
  if (!session.role) {
    const { role, name, tags } = await request("GET", "/keys/current");
    Object.assign(session, { role, name, tags });
  }
  const feeder = session.tags && route.feederId && (await get(path`/feeders/${route.feederId}`));
  session.onlyViews = Boolean(feeder) && !hasOwnTag(feeder.tags);
  if (!route.view) throw new ApiError(404, "There is no page at this address.");
  const view = await import(`./views/${route.view}.js`).catch(() => {
    throw new ApiError(
      0,
      "This page could not be loaded. The service is unreachable, or was upgraded.",
    );
  });
  const readAt = readingSince;
  return { view, route, readAt, data: await view.load(route), error: null };
}

/** One load at a time for a view. Choices made meanwhile are taken up by the next. */
async function load() {
  if (!storedKey()) return draw();
  if (loading) {
    loading.again = true;
    return;
  }
  const attempt = {};
  loading = attempt;
  const outcome = await read(currentRoute()).catch((error) => ({ error }));
  if (loading !== attempt) return;
  loading = null;
  if (outcome.error?.status === 401 || (outcome.error?.status === 403 && !session.role)) {
    refusal = outcome.error;
    forgetKey();
    return enter();
  }
  const isFirst = !shown.data;
  shown = { ...shown, ...outcome, ...(outcome.error?.status === 404 && { data: null }) };
  refusal = null;
  clearTimeout(pollTimer);
  const dueAt =
    (outcome.error ? Date.now() : readingSince) + (shown.data?.busy ? BUSY_POLL_MS : POLL_MS);
  pollTimer = setTimeout(
    () => document.hidden || poll(),
    Math.max(dueAt - Date.now(), BUSY_POLL_MS),
  );
  draw();
  if (isFirst && shown.data) document.querySelector("h1").focus({ preventScroll: true });
  if (attempt.again) load();
}

function poll() {
  forgetRecent();
  readingSince = Date.now();
  load();
}

function enter() {
  takeKeyFromAddress();
  const { place } = currentRoute();
  if (place !== shown.place || !session.role) {
    shown = { place };
    loading = null;
    closeDialog();
    forgetForms();
    scrollTo(0, 0);
    draw();
  }
  poll();
}

refusal = await finishSignIn();
addEventListener("hashchange", enter);
addEventListener("leeway:session", enter);
addEventListener("leeway:choice", load);
addEventListener("leeway:refresh", poll);
addEventListener("leeway:redraw", draw);
addEventListener("online", poll);
document.addEventListener("visibilitychange", () => document.hidden || poll());
// A request that hangs draws nothing, and the page must still admit its age.
setInterval(() => loading && draw(), POLL_MS);
enter();
