// The set that an aggregator's customers share, and what sharing it gains.

import { POWER_AXES, rectangle, regionChart } from "../charts/region.js";
import { ApiError, get, getAll, getFixed, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { kw, percent, SIDES, signed, sum } from "../core/format.js";
import { card, choice, empty, figures, hint } from "../parts/basics.js";
import { customerTable } from "../parts/customer-table.js";
import { dayPicker, dayWindow, intervalAt, intervalSlider } from "../parts/day.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { loadCustomers, withCustomers } from "../parts/limits.js";
import { byName } from "../parts/table.js";

export async function load({ feederId, item, query }) {
  const context = await loadFeeder(feederId);
  const { api } = context;
  const { day, at, span } = dayWindow(context, query);
  const [intervals, known] = await Promise.all([
    getAll(`${api}/offers`, span),
    loadCustomers(api, span),
  ]);
  if (![...known.register.values()].some(({ aggregator }) => aggregator === item)) {
    throw new ApiError(404, `No customer of this feeder has the aggregator “${item}”.`);
  }
  const interval = intervalAt(intervals, at);
  const envelopes = withCustomers(
    await getAll(`${api}/envelopes`, { from: interval.start, to: interval.end }),
    known,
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
  const address = api + path`/cohorts/${item}`;
  const cohort = await get(`${address}/envelope`, { at: interval.start });
  // Projecting a large set takes seconds, so it is asked for again only when the set changes.
  const edition = `${cohort.run_id} ${cohort.halfspaces.b}`;
  const project = (axes) =>
    getFixed(`${address}/projection`, { at: interval.start, ...axes }, edition);
  const [region, pair] = await Promise.all([project({}), y && project({ x: x.id, y: y.id })]);
  return { ...data, cohort, region, pair, x, y };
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
    card("Interval", dayPicker(data), intervalSlider(data)),
    details,
  );
}

function gains({ cohort, customers }) {
  return figures(
    ...SIDES.flatMap((side) => {
      const [togetherKw, boxesKw] = [cohort[`${side}_kw`], sum(customers, `${side}_kw`)];
      const gainKw = Math.max(togetherKw - boxesKw, 0);
      return [
        [`Coordinated ${side}`, kw(togetherKw), `against ${kw(boxesKw)} in the boxes`],
        [
          `Gain in ${side}`,
          `${signed(gainKw, 1)} kW`,
          boxesKw > 0 ? `${percent(gainKw / boxesKw)} more than the boxes` : "the boxes allow none",
        ],
      ];
    }),
  );
}

function regionCard({ cohort, region, customers }) {
  const q = sum(customers, "q_setpoint_kvar");
  const label = `Together the members reach ${kw(cohort.export_kw)} of export and ${kw(cohort.import_kw)} of import.`;
  return card(
    "All members together",
    null,
    regionChart(
      { label, ...POWER_AXES },
      { name: "Coordinated", style: "envelope", polygon: region.polygon },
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
      "The totals that the aggregator can reach while it holds every member to its dispatch. The boxes are safe whoever drops out.",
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
