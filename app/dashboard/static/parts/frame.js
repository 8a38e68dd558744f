// What surrounds every view: the bar at the top, and word of how fresh the figures are.

import { redraw, refresh } from "../core/address.js";
import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";
import { signOut } from "../core/provider.js";
import { session } from "../core/session.js";
import { duration } from "../core/time.js";
import { badge, button, empty } from "./basics.js";

const STALE_MS = 20_000;
const SECTIONS = [
  ["#/", "Fleet"],
  ["#/keys", "Keys"],
  ["#/audit", "Audit log"],
];
const THEME_ITEM = "leeway.theme";
const ICON = new URL("../icon.svg", import.meta.url).href;
const root = document.documentElement;
root.dataset.theme = localStorage.getItem(THEME_ITEM) ?? "system";

export function frame(page, { place, data, readAt, error }) {
  const ageMs = Date.now() - readAt;
  const isStale = Boolean(data && (error || ageMs > STALE_MS));
  return [
    h(
      "button.skip",
      { type: "button", onclick: () => document.querySelector("h1").focus() },
      "Skip to content",
    ),
    h(
      "header.top",
      null,
      h(
        "a.brand",
        { href: "#/" },
        h("img", { src: ICON, alt: "", width: 26, height: 26 }),
        "Leeway",
      ),
      session.role && sections(place),
      data && (isStale ? badge("warning", "Stale") : badge("ok", "Live")),
      h(
        "div.tools",
        null,
        h("a", { href: "docs" }, "API"),
        themeChoice(),
        session.role && [h("span.muted.holder", null, holder()), button("Sign out", signOut)],
      ),
    ),
    h("div.freshness", { role: "alert" }, isStale && staleness(error, ageMs)),
    h("main", { key: place, class: isStale && "stale" }, page.body),
  ];
}

function sections(place) {
  const current = SECTIONS.find(([href]) => href === `#${place}`) ?? SECTIONS[0];
  return h(
    "nav.sections",
    { "aria-label": "Sections" },
    SECTIONS.map(([href, label]) =>
      h("a", { href, "aria-current": href === current[0] && "true" }, label),
    ),
  );
}

function staleness(error, ageMs) {
  const cause = error
    ? capitalised(error.message).replace(/\.?$/, ".")
    : "The service is slow to answer.";
  return h(
    "p.notice.warning",
    null,
    h("strong", null, cause),
    " These figures are stale. ",
    // Kept out of the announcement, which would otherwise repeat with every try.
    h("span", { "aria-live": "off" }, `They were read ${duration(ageMs / 1000)} ago. `),
    button("Try now", refresh),
  );
}

function themeChoice() {
  const onchange = ({ target }) => {
    root.dataset.theme = target.value;
    localStorage.setItem(THEME_ITEM, target.value);
    redraw();
  };
  return h(
    "select",
    { "aria-label": "Theme", value: root.dataset.theme, onchange },
    ["system", "light", "dark"].map((value) =>
      h("option", { value }, value === "system" ? "Auto" : capitalised(value)),
    ),
  );
}

function holder() {
  const standing = session.role + (session.tags ? ` of ${session.tags.join(", ")}` : "");
  return session.name ? `${session.name} (${standing})` : capitalised(standing);
}

/** Stands in for a view that has no data yet. */
export function placeholder(error) {
  if (!error) return { title: "Loading", body: h("h1.loading", { tabindex: -1 }, "Loading…") };
  const title = error.status === 404 ? "Not found" : "This page can't be shown";
  const actions = h(
    "p.actions",
    null,
    h("a.button", { href: "#/" }, "All feeders"),
    button("Reload", () => location.reload()),
  );
  return {
    title,
    body: [
      h("h1", { tabindex: -1 }, title),
      h("div.card", { role: "alert" }, empty(capitalised(error.message), actions)),
    ],
  };
}
