// Who changed what, and when.

import { choose, feederAddress } from "../core/address.js";
import { ApiError, get } from "../core/api.js";
import { h } from "../core/dom.js";
import { capitalised, number } from "../core/format.js";
import { addDays, isDay, iso } from "../core/time.js";
import { button, card, choice, empty, facts, filters, textFilter } from "../parts/basics.js";
import { openDialog } from "../parts/dialog.js";
import { fleetPage, loadClock } from "../parts/fleet-page.js";
import { cursorPager, table } from "../parts/table.js";

const PAGE_ENTRIES = 50;
const MOST_SUMMARISED = 3;
const MOST_CHARACTERS = 40;

let writes = null;

/** An entry's action is its route's `operationId`, so the API's own document lists them. */
function loadWrites() {
  writes ??= fetch("openapi.json")
    .then((answer) => answer.json())
    .then(({ paths }) =>
      Object.values(paths).flatMap(({ get: _, ...others }) =>
        Object.values(others).map(({ operationId }) => operationId),
      ),
    )
    .catch(() => {
      writes = null;
      return [];
    });
  return writes;
}

export async function load({ query: { person, feeder, key_id, action, from, to, cursor } }) {
  if ([from, to].some((day) => day && !isDay(day)))
    throw new ApiError(404, "The address has a day that can't be read.");
  const [clock, actions] = await Promise.all([loadClock(), loadWrites()]);
  const startOf = (day) => day && iso(clock.zone.startOfDay(day));
  const span = { from: startOf(from), to: startOf(to && addDays(to, 1)) };
  const wanted = { person, feeder, key_id, action, ...span };
  const page = await get("/audit", { ...wanted, cursor, limit: PAGE_ENTRIES });
  return { ...clock, ...page, actions };
}

const inWords = (action) => capitalised(action.replaceAll("_", " ").replace("csip", "CSIP-AUS"));

export function render(data, { query }) {
  const { items, next, zone } = data;
  const actions = new Set([...data.actions, ...items.map(({ action }) => action), query.action]);
  const options = [...actions]
    .filter(Boolean)
    .sort()
    .map((action) => [action, inWords(action)]);
  const columns = [
    { label: "When", cell: ({ time }) => zone.dated(time) },
    { label: "Who", cell: (entry) => twoLines(...whoMade(entry)) },
    { label: "What", cell: (entry) => twoLines(inWords(entry.action), summaryOf(entry, zone)) },
    {
      label: "Feeder",
      cell: ({ feeder }) => (feeder ? h("a", { href: feederAddress(feeder) }, feeder) : "–"),
    },
    {
      label: "Request",
      cell: (entry) =>
        button("Details", () => showDetails(entry, zone), {
          class: "small",
          "aria-label": `Details of entry ${entry.id}`,
        }),
    },
  ];
  return fleetPage(
    data,
    "Audit log",
    card(
      "Changes, newest first",
      null,
      filters(
        textFilter("Person", "person", query, "Name or e-mail"),
        textFilter("Key", "key_id", query, "Exact id"),
        textFilter("Feeder", "feeder", query, "Exact id"),
        choice("Action", "action", query.action ?? "", [["", "Any"], ...options], { cursor: null }),
        dayFilter("First day", "from", query),
        dayFilter("Last day", "to", query),
      ),
      items.length
        ? table("Audit log", columns, items, { stacked: true })
        : empty("No change matches."),
      cursorPager(`${number(items.length, 0)} shown`, query.cursor, next),
    ),
  );
}

const twoLines = (first, second) => h("div", null, first, second && h("span.sub", null, second));

function dayFilter(label, name, query) {
  const onchange = ({ target }) =>
    target.validity.valid && choose({ [name]: target.value, cursor: null });
  const limits = { min: "2000-01-01", max: "2199-12-31" };
  return h(
    "label.inline",
    null,
    h("span", null, label),
    h("input", { type: "date", value: query[name] ?? "", onchange, ...limits }),
  );
}

/** A name, and what it stands for. */
function whoMade({ person, key_id, key_name, role, aggregator, customer }) {
  if (person) {
    const [name, ...others] = [person.name, person.email].filter(Boolean);
    return [name ?? person.subject, [capitalised(role), ...others].join(", ")];
  }
  if (key_id === "local") return ["The command line", "On the service's own machine"];
  const holder = key_name ?? aggregator ?? customer;
  const key = `${capitalised(role)} key`;
  return holder ? [holder, `${key} ${key_id}`] : [key, key_id];
}

/** The first few things that were sent. Lists of records are only counted. */
function summaryOf({ request, object_id, feeder }, zone) {
  const leaves = (body) =>
    Object.entries(body).flatMap(([name, value]) => {
      if (value === null || typeof value !== "object") return `${name}: ${shortened(value)}`;
      if (!Array.isArray(value)) return leaves(value);
      const isPlain = value.every((each) => typeof each !== "object");
      return isPlain
        ? `${name}: ${shortened(value.join(", ") || null)}`
        : `${name}: ${value.length}`;
    });
  const all = leaves(request?.body ?? {});
  const more = all.length > MOST_SUMMARISED ? "; …" : "";
  return (
    zone.localise(all.slice(0, MOST_SUMMARISED).join("; ")) + more ||
    (object_id !== feeder && object_id)
  );
}

function shortened(value) {
  const text = String(value ?? "none");
  return text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text;
}

function showDetails(entry, zone) {
  const { request, person } = entry;
  openDialog(
    { title: inWords(entry.action), action: "Close", dismiss: null },
    h(
      "div.wide",
      { tabindex: -1, autofocus: true },
      facts(
        ["When", twoLines(zone.dated(entry.time), entry.time)],
        ["Who", twoLines(...whoMade(entry))],
        person && ["Provider's id for them", person.subject],
        entry.feeder && ["Feeder", entry.feeder],
        entry.object_id && ["Concerns", entry.object_id],
        request && [
          "Request",
          `${request.method} ${request.path}${request.query && `?${request.query}`}`,
        ],
        request?.id && ["Request's id", request.id],
        request?.body_bytes > 0 && [
          "Body",
          twoLines(`${number(request.body_bytes, 0)} bytes`, `SHA-256 ${request.body_sha256}`),
        ],
      ),
    ),
    request?.body && h("pre.wide", null, JSON.stringify(request.body, null, 2)),
  );
}
