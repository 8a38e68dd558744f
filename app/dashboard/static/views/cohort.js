// The set that an aggregator's customers share, and what sharing it gains.

import { bandChart } from "../charts/band.js";
import { POWER_AXES, rectangle, regionChart } from "../charts/region.js";
import { ApiError, get, getAll, getFixed, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { capitalised, kw, percent, SIDES, signed, sum } from "../core/format.js";
import { card, choice, empty, figures, hint } from "../parts/basics.js";
import { loadCohortDay } from "../parts/cohort-day.js";
import { customerTable } from "../parts/customer-table.js";
import { dayPicker, dayWindow, intervalAt, intervalSlider, stateBadges } from "../parts/day.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { loadCustomers, withCustomers } from "../parts/limits.js";
import { byName, numberColumn, table } from "../parts/table.js";

export async function load({ feederId, item, query }) {
  const context = await loadFeeder(feederId);
  const { api } = context;
  const { day, at, span } = dayWindow(context, query);
  const [offers, { register, declarations }] = await Promise.all([
    getAll(`${api}/offers`, span),
    loadCustomers(api, span),
  ]);
  const members = [...register.keys()].filter((id) => register.get(id).aggregator === item);
  if (!members.length) {
    throw new ApiError(404, `No customer of this feeder has the aggregator “${item}”.`);
  }
  const address = api + path`/cohorts/${item}`;
  const intervals = await loadCohortDay(api, address, offers, { members, declarations });
  const interval = intervalAt(intervals, at);
  const envelopes = withCustomers(
    await getAll(`${api}/envelopes`, { from: interval.start, to: interval.end }),
    { register, declarations },
  );
  const customers = envelopes
    .filter(({ cohort, record }) => cohort === item && record.aggregator === item)
    .sort((a, b) => byName(a.id, b.id));
  const data = { ...context, day, intervals, interval, customers };
  if (!customers.length) return data;
  const x =
    customers.find(({ id }) => id === query.x) ??
    customers.find(({ id }) => id !== query.y) ??
    customers[0];
  const others = customers.filter((member) => member !== x);
  const y = others.find(({ id }) => id === query.y) ?? others[0];
  const cohort = await get(`${address}/envelope`, { at: interval.start });
  // Projecting a large set takes seconds, so it is asked for again only when the set changes.
  const edition = `${cohort.run_id} ${cohort.halfspaces.b}`;
  const project = (axes) =>
    getFixed(`${address}/projection`, { at: interval.start, ...axes }, edition);
  const [region, unity, pair] = await Promise.all([
    project({}),
    project({ unity_power_factor: true }),
    y && project({ x: x.id, y: y.id }),
  ]);
  const totalsKw = unity.polygon.map(([p]) => p);
  const atUnity = { export_kw: Math.max(...totalsKw), import_kw: -Math.min(...totalsKw) };
  return { ...data, cohort, region, atUnity, pair, x, y };
}

export function render(data, { item, query }) {
  const details = data.cohort
    ? [
        gains(data),
        h("div.columns", null, regionCard(data), pairCard(data)),
        customerTable(data, query),
      ]
    : card(
        "No shared set",
        null,
        empty("No design coordinates this aggregator's customers in this interval."),
      );
  return feederPage(
    data,
    { subject: `Cohort ${item}` },
    card("Through the day", dayPicker(data), bandChart(data), intervalSlider(data), dayTable(data)),
    details,
  );
}

function dayTable({ intervals, interval, zone }) {
  const columns = [
    { label: "Interval", cell: (each) => zone.span(each) },
    { label: "State", cell: stateBadges },
    ...SIDES.flatMap((side) => [
      numberColumn(`${capitalised(side)} (kW)`, `${side}_kw`, 1),
      numberColumn(`Boxes' ${side} (kW)`, `boxes_${side}_kw`, 1),
    ]),
  ];
  return h(
    "details",
    null,
    h("summary", null, "The day as a table"),
    table("Intervals", columns, intervals, {
      stacked: true,
      isCurrent: (each) => each === interval,
    }),
  );
}

function gains({ cohort, atUnity, customers }) {
  return SIDES.map((side) => {
    const name = `${side}_kw`;
    const boxesKw = sum(customers, name);
    function gain(label, togetherKw) {
      const gainKw = Math.max(togetherKw - boxesKw, 0);
      const note =
        boxesKw > 0 ? `${percent(gainKw / boxesKw)} more than the boxes` : "the boxes allow none";
      return [label, `${signed(gainKw, 1)} kW`, note];
    }
    return figures(
      [`Coordinated ${side}`, kw(cohort[name]), `against ${kw(boxesKw)} in the boxes`],
      gain(`Gain in ${side}`, cohort[name]),
      gain(`Gain in ${side} at unity power factor`, atUnity[name]),
    );
  });
}

function regionCard({ cohort, region, atUnity, customers }) {
  const q = sum(customers, "q_setpoint_kvar");
  const label = `Together the members reach ${kw(cohort.export_kw)} of export and ${kw(cohort.import_kw)} of import.`;
  return card(
    "All members together",
    null,
    regionChart(
      { label, ...POWER_AXES },
      { name: "Coordinated", style: "envelope", polygon: region.polygon },
      {
        name: "At unity power factor",
        style: "unity",
        thin: true,
        polygon: [
          [atUnity.export_kw, 0],
          [-atUnity.import_kw, 0],
        ],
      },
      {
        name: "Sum of the boxes",
        style: "boxes",
        thin: true,
        polygon: [
          [sum(customers, "export_kw"), q],
          [-sum(customers, "import_kw"), q],
        ],
      },
    ),
    hint(
      "The totals that the aggregator can reach while it holds every member to its dispatch. The furthest may need reactive power, and at unity power factor no member gives any. The boxes are safe whoever drops out.",
    ),
  );
}

function pairCard({ customers, pair, x, y }) {
  if (!pair) return card("Two members", null, empty("This cohort has only one member."));
  const options = (except) =>
    customers.filter((member) => member !== except).map(({ id }) => [id, id]);
  return card(
    "Two members",
    [choice("Across", "x", x.id, options()), choice("Up", "y", y.id, options(x))],
    regionChart(
      {
        label: `What ${x.id} and ${y.id} can reach, with their boxes inside.`,
        xLabel: `${x.id} (kW): import ← → export`,
        yLabel: `${y.id} (kW): export above zero`,
      },
      { name: "Coordinated", style: "envelope", polygon: pair.polygon },
      {
        name: "Their boxes",
        style: "boxes",
        polygon: rectangle(-x.import_kw, x.export_kw, -y.import_kw, y.export_kw),
      },
    ),
    hint(
      "What these two can reach when the other members, and reactive power, are dispatched to suit.",
    ),
  );
}
