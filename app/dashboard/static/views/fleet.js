// Every feeder, the worst first, with the queue and the workers.

import { feederAddress } from "../core/address.js";
import { get, request, withQuery } from "../core/api.js";
import { h } from "../core/dom.js";
import { count, kw, number, sum } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { duration, zoneOf } from "../core/time.js";
import {
  badge,
  button,
  card,
  choice,
  empty,
  figures,
  filters,
  hint,
  notices,
  progressBar,
  severityBadge,
  textFilter,
} from "../parts/basics.js";
import { openDialog } from "../parts/dialog.js";
import { field, numberField, numbersOf } from "../parts/forms.js";
import { zoneList } from "../parts/settings.js";
import { cursorPager, numberColumn, pagesBefore, table } from "../parts/table.js";

const PAGE_FEEDERS = 50;
const STATES = [
  ["", "All"],
  ["critical", "Critical"],
  ["warning", "Warning"],
  ["ok", "Normal"],
];

export function load({ query: { search, severity, tag, cursor } }) {
  return get("/status", { search, severity, tag, cursor, limit: PAGE_FEEDERS });
}

const COLUMNS = [
  {
    label: "Feeder",
    cell: ({ id, name, tags }) => [
      h("a", { href: feederAddress(id) }, name),
      name !== id && h("span.sub", null, id),
      tags.length > 0 && h("span.badges", null, tags.map(tagLink)),
    ],
  },
  {
    label: "State",
    cell: ({ severity, one_sky }) =>
      h("span.badges", null, severityBadge(severity), one_sky && badge("plain", "One sky")),
  },
  { label: "Covered ahead", cell: coverage },
  numberColumn("Export (kW)", "export_kw", 1),
  numberColumn("Import (kW)", "import_kw", 1),
  {
    label: "Alerts",
    cell: ({ alerts, timezone }) =>
      notices(alerts, zoneOf(timezone)) || h("span.muted", null, "None"),
  },
];

const tagLink = (tag) =>
  h("a.tag", { href: withQuery("#/", { tag }), "aria-label": `Feeders tagged ${tag}` }, tag);

function coverage({ covered_until, coverage_s, horizon_s, timezone }) {
  if (!covered_until) return "Not covered";
  return h(
    "div.coverage",
    null,
    duration(coverage_s),
    progressBar("Share of the horizon", coverage_s, horizon_s),
    h("span.sub", null, `to ${zoneOf(timezone).moment(covered_until)}`),
  );
}

export function render(status, { query }) {
  const { fleet, queue, workers, schedulers } = status;
  const waiting =
    queue.oldest_queued_s === null ? "" : `, oldest waiting ${duration(queue.oldest_queued_s)}`;
  const among = query.tag ? `over those tagged ${query.tag}` : "over all feeders";
  const body = [
    h(
      "div.page-head",
      null,
      h("h1", { tabindex: -1 }, "Fleet"),
      h(
        "div.actions",
        null,
        h("a.button", { href: "#/backstop" }, "Emergency backstop"),
        mayAct() && button("Add a feeder", addFeeder, { class: "primary" }),
      ),
    ),
    notices(status.alerts),
    figures(
      [
        "Feeders",
        number(fleet.feeders, 0),
        `${number(fleet.critical, 0)} critical, ${number(fleet.warning, 0)} warning, ${number(fleet.ok, 0)} normal`,
      ],
      ["Export on offer", kw(fleet.export_kw), `now, ${among}`],
      ["Import on offer", kw(fleet.import_kw), `now, ${among}`],
      ["Queued jobs", number(queue.queued, 0), `${queue.running} running${waiting}`],
      [
        "Workers",
        number(workers.length, 0),
        `${count(sum(workers, "concurrency"), "job")} at a time, ${count(schedulers.length, "scheduler")}`,
      ],
    ),
    fleet.feeders || query.tag ? feederList(status, query) : firstSteps(),
  ];
  return { title: "Fleet", body };
}

function feederList({ feeders, matching, next }, query) {
  const wanted = filters(
    textFilter("Search feeders", "search", query, "Name or id"),
    textFilter("Tag", "tag", query, "Exact tag"),
    choice("State", "severity", query.severity ?? "", STATES, { cursor: null }),
  );
  const first = pagesBefore(query.cursor) * PAGE_FEEDERS;
  const shown = Number.isNaN(first)
    ? feeders.length
    : `${number(first + 1, 0)}–${number(first + feeders.length, 0)}`;
  return card(
    "Feeders, worst first",
    null,
    wanted,
    feeders.length
      ? table("Feeders", COLUMNS, feeders, { stacked: true })
      : empty("No feeder matches."),
    cursorPager(`${shown} of ${count(matching, "feeder")}`, query.cursor, next),
    hint("Times are in each feeder's own zone."),
  );
}

function firstSteps() {
  return card(
    "No feeders yet",
    null,
    h(
      "p",
      null,
      mayAct()
        ? "Start with “Add a feeder”. Each one takes these steps:"
        : "Ask an operator to add a feeder. Each one takes these steps:",
    ),
    h(
      "ol.steps",
      null,
      [
        "Name it, and give its time zone and voltage limits.",
        "Upload its OpenDSS or pandapower model, and read the import report.",
        "Upload its customer register, and what their devices can do.",
        "Upload a forecast of the fixed load. Envelopes then follow by themselves.",
      ].map((step) => h("li", null, step)),
    ),
  );
}

function addFeeder() {
  async function submit(values) {
    const policy = numbersOf(values, ["v_min_pu", "v_max_pu"]);
    const schedule = numbersOf(values, ["interval_minutes"]);
    const body = {
      id: values.id.trim(),
      name: values.name.trim() || null,
      timezone: values.timezone.trim(),
      policy,
      schedule,
    };
    const { id } = await request("POST", "/feeders", { body });
    location.hash = feederAddress(id, "inputs");
  }
  openDialog(
    { title: "Add a feeder", action: "Add feeder", submit },
    field("Id", "id", {
      required: true,
      maxlength: 200,
      help: "Used in addresses. It can't be changed.",
    }),
    field("Name", "name", { maxlength: 200, help: "Optional" }),
    field("Time zone", "timezone", {
      required: true,
      list: "zones",
      initial: new Intl.DateTimeFormat().resolvedOptions().timeZone,
    }),
    field("Interval", "interval_minutes", {
      initial: 30,
      options: [5, 10, 15, 30, 60].map((minutes) => [minutes, `${minutes} minutes`]),
    }),
    numberField("Lowest voltage (pu)", "v_min_pu", { initial: 0.95, min: 0.5, max: 1.5 }),
    numberField("Highest voltage (pu)", "v_max_pu", { initial: 1.05, min: 0.5, max: 1.5 }),
    zoneList(),
  );
}
