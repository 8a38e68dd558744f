// Readings against what was in force: the breaches, and how each customer and cohort stands.

import { choose, feederAddress } from "../core/address.js";
import { getFixed } from "../core/api.js";
import { h } from "../core/dom.js";
import { saveCsv } from "../core/download.js";
import { count, kw, number, percent } from "../core/format.js";
import { DAY_MS, duration, HOUR_MS, iso } from "../core/time.js";
import { badge, button, card, choice, empty, figures, hint, searchBox } from "../parts/basics.js";
import { dayStepper, dayWindow } from "../parts/day.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { numberColumn, pagedTable, sortableTable, table } from "../parts/table.js";

const JUDGED_EVERY_MS = 30_000; // a report costs far more than any other view's reads
const MOST_CUSTOMERS_FOR_A_DAY = 300; // by default
const MOST_BREACHES = 5000;
const STACKED = { stacked: true };
const TOLERANCES_KW = [0, 0.1, 0.2, 0.5, 1, 2];

// Worst first. Only `compliant` has the tone of all being well.
const VERDICTS = {
  breach: ["critical", "In breach"],
  no_readings: ["warning", "No readings"],
  incomplete: ["plain", "Incomplete"],
  compliant: ["ok", "Compliant"],
};
const KINDS = {
  export: "Too much export",
  import: "Too much import",
  reactive: "Reactive power",
  joint: "Outside the cohort's set",
};
const kindOf = ({ kind, volt_var_shortfall_kvar }) =>
  kind === "reactive" && volt_var_shortfall_kvar ? "No volt-var response" : KINDS[kind];
const SOURCES = { design: "Design", fallback: "Fallback", override: "Override" };

export async function load({ feederId, query }) {
  const context = await loadFeeder(feederId);
  const { api, feeder, now } = context;
  if (!feeder.network.in_use) return context;
  const present = Date.parse(dayWindow(context, {}).span.from);
  const { day, span } = dayWindow(context, { day: query.day });
  const isLarge = feeder.network.report?.customers > MOST_CUSTOMERS_FOR_A_DAY;
  const isShort = !day && (query.last ? query.last === "2h" : isLarge);
  const [from, to] = day
    ? [span.from, span.to].map(Date.parse)
    : [present - (isShort ? 2 * HOUR_MS : DAY_MS), present];
  const judge = (start, end) =>
    getFixed(
      `${api}/compliance`,
      { from: iso(start), to: iso(end), tolerance_kw: query.tolerance, limit: MOST_BREACHES },
      Math.floor(now / JUDGED_EVERY_MS),
    );
  // The present interval is judged apart: its readings are yet to come, and so not yet missing.
  const reachesNow = !day || (from < present && present < to);
  const data = { ...context, day, isShort };
  try {
    const [report, underWay] = await Promise.all([
      judge(from, reachesNow ? present : to),
      reachesNow ? judge(present, present + feeder.schedule.interval_minutes * 60_000) : null,
    ]);
    return { ...data, report, underWay };
  } catch (error) {
    if (error.status !== 422) throw error;
    return { ...data, refusal: error.message };
  }
}

export function render(data, { query }) {
  const { feeder, report, underWay, refusal } = data;
  const page = (...content) => feederPage(data, { tab: "compliance" }, content);
  if (!feeder.network.in_use)
    return page(card("No readings yet", null, empty("This feeder has no customers to judge.")));
  if (refusal)
    return page(
      periodCard(data),
      h("p.notice.warning", { role: "alert" }, `This report was refused. ${refusal}`),
    );
  return page(
    periodCard(data),
    underWay?.breaches.length > 0 &&
      card(
        "In the present interval",
        null,
        pagedTable(
          "Present breaches",
          breachColumns(data),
          underWay.breaches,
          query,
          "present",
          STACKED,
        ),
      ),
    headlines(report),
    breachCard(data, query),
    report.cohorts.length > 0 &&
      card(
        "Cohorts",
        null,
        hint(
          "A cohort is judged jointly, against its set. It is measured while all its members are.",
        ),
        table("Cohorts", standingColumns(data, "Cohort", "cohorts"), report.cohorts, STACKED),
      ),
    customerCard(data, query),
  );
}

function periodCard(data) {
  const { day, isShort, report, zone } = data;
  const latest = (label, last, isChosen) =>
    button(label, () => choose({ day: null, last, tolerance: report?.tolerance_kw }), {
      "aria-pressed": String(isChosen),
    });
  const tolerances = [...new Set([...TOLERANCES_KW, report?.tolerance_kw])].sort((a, b) => a - b);
  return card(
    "Period",
    [
      latest("Last 2 hours", "2h", isShort),
      latest("Last 24 hours", "24h", !day && !isShort),
      dayStepper(data),
      report &&
        choice(
          "Tolerance",
          "tolerance",
          report.tolerance_kw,
          tolerances.map((each) => [each, `${each} kW`]),
        ),
    ],
    report && [
      h("strong", null, zone.span(report)),
      hint(
        `A reading is a breach when it is outside what was in force by more than its forecast's stated error and ${report.tolerance_kw} kW. A device has ${duration(report.grace_s)} to learn of an override.`,
      ),
    ],
  );
}

function headlines({ customers, cohorts }) {
  const having = (status, rows = customers) => rows.filter((row) => row.status === status).length;
  const ofCohorts = having("breach", cohorts);
  const figure = (status, note) => [VERDICTS[status][1], number(having(status), 0), note];
  return figures(
    figure(
      "breach",
      `of ${count(customers.length, "customer")}${ofCohorts ? `, and ${count(ofCohorts, "cohort")}` : ""}`,
    ),
    figure("no_readings", "nothing is known of these"),
    figure("incomplete", "no breach, but not all judged"),
    figure("compliant", "judged for the whole period"),
  );
}

function breachColumns({ feeder, zone }) {
  const who = ({ customer, cohort }) => customer ?? `Cohort ${cohort}`;
  const link = (breach) => {
    const [section, item] = breach.cohort
      ? ["cohorts", breach.cohort]
      : ["customers", breach.customer];
    const href = feederAddress(feeder.id, section, item, { at: breach.start });
    return h("a", { href }, who(breach));
  };
  const what = (breach) => {
    const { members_beyond_box: members, volt_var_shortfall_kvar: shortfall } = breach;
    return [
      kindOf(breach),
      members.length > 0 && h("span.sub", null, `Beyond their boxes: ${members.join(", ")}`),
      shortfall && h("span.sub", null, `${number(shortfall, 2)} kvar short of what is trusted`),
    ];
  };
  return [
    { label: "When", name: "start", value: ({ start }) => start, cell: (each) => zone.span(each) },
    { label: "Who", name: "who", value: who, cell: link },
    { label: "What", name: "kind", value: kindOf, cell: what },
    numberColumn("Excess (kW)", "excess_kw", 2),
    numberColumn("At the meter (kW)", "site_kw", 2),
    numberColumn("Limit (kW)", "limit_kw", 2),
    { label: "In force", name: "source", value: sourceOf, cell: sourceOf },
  ];
}

const sourceOf = ({ source }) => SOURCES[source];

function breachCard(data, query) {
  const { feeder, report, zone } = data;
  const { breaches, customers, next } = report;
  if (!breaches.length) {
    const hasReadings = customers.some(({ status }) => status !== "no_readings");
    const text = hasReadings
      ? "None of the readings that were sent is a breach."
      : "No readings were sent for this period, so nothing has been judged.";
    return card("Breaches", null, empty(text));
  }
  function exportCsv() {
    const names = Object.keys(breaches[0]);
    const cell = (value) => (Array.isArray(value) ? value.join(" ") : value);
    const rows = breaches.map((breach) => names.map((name) => cell(breach[name])));
    saveCsv([names, ...rows], `${feeder.id} breaches ${zone.day(report.start)}.csv`);
  }
  const worstKw = Math.max(...breaches.map(({ excess_kw }) => excess_kw));
  return card(
    "Breaches",
    [searchBox("Search breaches", query.search, { page: null }), button("Export CSV", exportCsv)],
    hint(
      `Each is the worst reading of one interval, with export positive. The largest excess is ${kw(worstKw, 2)}.`,
    ),
    next &&
      h(
        "p.notice.warning",
        null,
        `Only the first ${number(MOST_BREACHES, 0)} are listed. Choose a shorter period for the rest.`,
      ),
    sortableTable("Breaches", breachColumns(data), breaches, { sort: "-start", ...query }, STACKED),
  );
}

function standingColumns({ feeder, day }, title, section) {
  const share = (label, field) => ({
    label,
    numeric: true,
    // Rounded down, so that 100% means all of it.
    cell: (row) => percent(Math.floor((100 * row[field]) / row.expected_s) / 100),
  });
  return [
    {
      label: title,
      cell: ({ id }) => h("a", { href: feederAddress(feeder.id, section, id, { day }) }, id),
    },
    { label: "Standing", cell: ({ status }) => badge(...VERDICTS[status]) },
    numberColumn("Breaches", "breaches", 0),
    share("Measured", "measured_s"),
    share("Judged", "judged_s"),
  ];
}

function customerCard(data, query) {
  const chosen = Object.hasOwn(VERDICTS, query.standing) ? query.standing : "";
  const rows = (chosen ? [chosen] : Object.keys(VERDICTS)).flatMap((verdict) =>
    data.report.customers.filter(({ status }) => status === verdict),
  );
  const options = Object.entries(VERDICTS).map(([name, [, label]]) => [name, label]);
  const columns = standingColumns(data, "Customer", "customers");
  return card(
    "Customers, worst first",
    choice("Standing", "standing", chosen, [["", "All"], ...options], { customers: null }),
    rows.length
      ? pagedTable("Customers", columns, rows, query, "customers", STACKED)
      : empty("No customer has this standing."),
  );
}
