// The keys that are in use or have expired. Operators issue and revoke them.

import { get, withQuery } from "../core/api.js";
import { h } from "../core/dom.js";
import { capitalised, count } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { DAY_MS, iso } from "../core/time.js";
import { badge, button, card, choice, empty, filters, textFilter } from "../parts/basics.js";
import { fleetPage, loadClock } from "../parts/fleet-page.js";
import {
  changeExpiry,
  confirmRevoking,
  issueDeviceKeys,
  issueKey,
  ROLES,
  reachOf,
} from "../parts/key-dialogs.js";
import { cursorPager, table } from "../parts/table.js";

const PAGE_KEYS = 50;
const SOON_DAYS = 30;
const EXPIRIES = { soon: SOON_DAYS * DAY_MS, past: 0 };
const FIRST_PAGE = { cursor: null };

export async function load({ query: { role, feeder, aggregator, customer, expiry, cursor } }) {
  const [clock, own] = await Promise.all([loadClock(), get("/keys/current")]);
  const expires_before = expiry in EXPIRIES ? iso(clock.now + EXPIRIES[expiry]) : null;
  const wanted = { role, feeder, aggregator, customer, expires_before };
  const page = await get("/keys", { ...wanted, cursor, limit: PAGE_KEYS });
  return { ...clock, ...page, ownId: own.id };
}

export function render(data, { query }) {
  const { items, next } = data;
  const tools = mayAct() && [
    button("Issue device keys", () => issueDeviceKeys(data, query.feeder)),
    button("Issue a key", () => issueKey(data), { class: "primary" }),
  ];
  const roles = Object.keys(ROLES).map((role) => [role, capitalised(role)]);
  const expiries = [
    ["soon", `Within ${SOON_DAYS} days, or past`],
    ["past", "Expired"],
  ];
  return fleetPage(
    data,
    "Keys",
    card(
      "Issued keys",
      tools,
      filters(
        choice("Role", "role", query.role ?? "", [["", "Any"], ...roles], FIRST_PAGE),
        choice("Expiry", "expiry", query.expiry ?? "", [["", "Any"], ...expiries], FIRST_PAGE),
        textFilter("Feeder", "feeder", query, "Exact id"),
        textFilter("Aggregator", "aggregator", query, "Exact name"),
        textFilter("Customer", "customer", query, "Exact id"),
      ),
      items.length
        ? table("Keys", columnsFor(data), items, { stacked: true })
        : empty("No key matches."),
      cursorPager(count(items.length, "key"), query.cursor, next),
    ),
  );
}

function columnsFor(data) {
  const { zone, ownId } = data;
  const act = (label, key, open) =>
    button(label, () => open(key, data), {
      class: "small",
      "aria-label": `${label}: ${key.name ?? reachOf(key)}, ${key.id}`,
    });
  return [
    {
      label: "Key",
      cell: ({ id, name }) => [
        name,
        h(
          "span.sub",
          null,
          h("a", { href: withQuery("#/audit", { key_id: id }), title: "What it has changed" }, id),
          id === ownId && " (yours)",
        ),
      ],
    },
    { label: "Role", cell: ({ role }) => capitalised(role) },
    { label: "Reaches", cell: reachOf },
    { label: "Issued", cell: ({ created_at }) => zone.dated(created_at) },
    { label: "Expires", cell: (key) => expiryOf(key, data) },
    mayAct() && {
      label: "Actions",
      cell: (key) =>
        h(
          "span.badges",
          null,
          act("Set expiry", key, changeExpiry),
          act("Revoke", key, confirmRevoking),
        ),
    },
  ].filter(Boolean);
}

function expiryOf({ expires_at, replaced_at }, { zone, now }) {
  if (!expires_at) return "Never";
  const leftMs = Date.parse(expires_at) - now;
  const state = replaced_at
    ? badge("plain", "Replaced")
    : leftMs <= 0
      ? badge("critical", "Expired")
      : leftMs < EXPIRIES.soon && badge("warning", "Soon");
  return h("span.badges", null, zone.dated(expires_at), state);
}
