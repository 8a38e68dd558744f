// One feeder's day, and one interval of it in detail.

import { acCharts } from "../charts/ac-check.js";
import { bandChart } from "../charts/band.js";
import { bindingLimits, networkMap } from "../charts/map.js";
import { choose, feederAddress } from "../core/address.js";
import { getAll, getFixed, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { count, kw, number, percent, SIDES } from "../core/format.js";
import { basesOf, inVolts, onlyBase, puAndVolts } from "../core/volts.js";
import { feederAlerts } from "../parts/alerts.js";
import { badge, button, card, choice, empty, facts, figures, hint } from "../parts/basics.js";
import { customerTable } from "../parts/customer-table.js";
import { dayPicker, dayWindow, intervalAt, intervalSlider, stateBadges } from "../parts/day.js";
import { energyCard, loadEnergy } from "../parts/energy.js";
import { fittingCard, loadFitting } from "../parts/fallbacks.js";
import { feederPage, itemLink, loadFeeder } from "../parts/feeder-page.js";
import { loadCustomers, withCustomers } from "../parts/limits.js";
import { numberColumn, table } from "../parts/table.js";

const MOST_BINDING_LISTED = 5;

export async function load({ feederId, query }) {
  const context = await loadFeeder(feederId);
  const {
    api,
    feeder: { network, policy },
  } = context;
  if (!network.in_use) return { ...context, busy: network.status === "importing" };
  const { day, at, span } = dayWindow(context, query);
  const [intervals, known, plans, energy, fitting] = await Promise.all([
    getAll(`${api}/offers`, span),
    loadCustomers(api, span),
    getAll(`${api}/network/plans`, { include_closed: true }),
    loadEnergy(context, { day, span }),
    loadFitting(context),
  ]);
  const interval = intervalAt(intervals, at);
  if (!interval) return context;
  // With no plans, one drawing serves every interval.
  const drawnAt = plans.length ? { at: interval.start } : {};
  const edition = JSON.stringify([network.uploaded_at, network.status, plans]);
  const [geometry, envelopes, inputs] = await Promise.all([
    getFixed(`${api}/network/geometry`, drawnAt, edition),
    getAll(`${api}/envelopes`, { from: interval.start, to: interval.end }),
    // The feeder's limits may have changed since this interval was designed.
    interval.run_id
      ? getFixed(path`/runs/${interval.run_id}/case`, { at: interval.start })
      : { policy },
  ]);
  return {
    ...context,
    day,
    intervals,
    interval,
    geometry,
    energy,
    fitting,
    register: known.register,
    policy: inputs.policy,
    bases: basesOf({ ...network, settings: inputs.network ?? network.settings }),
    inputs,
    customers: withCustomers(envelopes, known),
  };
}

export function render(data, { query }) {
  const { feeder, interval } = data;
  const side = SIDES.includes(query.map) ? query.map : "export";
  if (!interval) {
    const next = h("a.button", { href: feederAddress(feeder.id, "inputs") }, "Go to its inputs");
    return feederPage(
      data,
      {},
      card(
        "No envelopes yet",
        null,
        empty(
          "This feeder needs a network model, with customers, before anything can be designed.",
          next,
        ),
      ),
    );
  }
  return feederPage(
    data,
    {},
    feederAlerts(data, data.alerts),
    fittingCard(data, query),
    card(
      "Export and import on offer",
      dayPicker(data),
      bandChart(data),
      intervalSlider(data),
      intervalFigures(data),
    ),
    headlines(data),
    h(
      "div.columns.wide-first",
      null,
      mapCard(data, side, query),
      h("div.stack", null, bindingCard(data, side), acCard(data)),
    ),
    energyCard(data),
    customerTable(data, query),
  );
}

function headlines({ interval, policy, bases }) {
  const ac = interval.summary?.ac;
  const offer = (side) => [
    kw(interval[`${side}_kw`]),
    `of ${kw(interval[`declared_${side}_kw`])} declared`,
  ];
  const checked = (text, limit, isBeyond) =>
    ac
      ? [
          text,
          `${ac.proved ? "proved bound, " : ""}${isBeyond ? "beyond the limit" : "limit"} ${limit}`,
        ]
      : ["–", "no design to check"];
  function voltage(name, outwards) {
    const shownPu = Number(ac?.[name].toFixed(3)); // beyond is judged on the figure as shown
    return checked(
      [`${number(shownPu, 3)} pu `, h("span.also", null, inVolts(ac?.[name], bases))],
      puAndVolts(policy[name], bases),
      outwards * (shownPu - Number(policy[name].toFixed(3))) > 0,
    );
  }
  return figures(
    ["Export on offer", ...offer("export")],
    ["Import on offer", ...offer("import")],
    ["Highest voltage", ...voltage("v_max_pu", +1)],
    ["Lowest voltage", ...voltage("v_min_pu", -1)],
    ["Highest loading", ...checked(percent(ac?.max_loading), "100%", ac?.max_loading >= 1.005)],
  );
}

function intervalFigures({ intervals, interval, zone, bases }) {
  const base = onlyBase(bases);
  const ac = (label, name, digits, factor = 1) =>
    numberColumn(label, name, digits, ({ summary }) => summary?.ac && summary.ac[name] * factor);
  const columns = [
    { label: "Interval", cell: (each) => zone.span(each) },
    { label: "State", cell: stateBadges },
    numberColumn("Export (kW)", "export_kw", 1),
    numberColumn("Import (kW)", "import_kw", 1),
    ac("Highest (pu)", "v_max_pu", 3),
    base && ac("Highest (V)", "v_max_pu", 1, base),
    ac("Lowest (pu)", "v_min_pu", 3),
    base && ac("Lowest (V)", "v_min_pu", 1, base),
    ac("Loading (%)", "max_loading", 0, 100),
  ].filter(Boolean);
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

function mapCard(data, side, query) {
  const zoom = [2, 4, 8].find((each) => each === Number(query.zoom)) ?? 1;
  const zoomer = (sign, label, to) =>
    button(sign, () => to >= 1 && to <= 8 && choose({ zoom: to > 1 ? to : null }), {
      "aria-label": label,
      "aria-disabled": String(to < 1 || to > 8),
    });
  const tools = [
    choice(
      "Colour by",
      "map",
      side,
      SIDES.map((each) => [each, `${each} limit`]),
    ),
    h("span.joined", null, zoomer("−", "Zoom out", zoom / 2), zoomer("+", "Zoom in", zoom * 2)),
  ];
  return card("Network", tools, networkMap(data, side, zoom), designLinks(data));
}

function bindingCard({ customers: all }, side) {
  const binding = bindingLimits(all, side);
  return card(
    `What limits ${side}`,
    null,
    binding.length
      ? facts(
          ...binding
            .slice(0, MOST_BINDING_LISTED)
            .map(({ label, customers }) => [label, count(customers, "customer")]),
        )
      : hint(`No part of the network limits ${side} in this interval.`),
    binding.length > MOST_BINDING_LISTED &&
      hint(`The table of customers has the other ${binding.length - MOST_BINDING_LISTED}.`),
  );
}

function acCard(data) {
  const { interval, inputs } = data;
  const ac = interval.summary?.ac;
  return card(
    "AC check",
    ac && (ac.proved ? badge("ok", "Proved") : badge("plain", "Searched")),
    hint(
      (ac ? !ac.proved : data.intervals.some(({ summary }) => summary?.ac?.proved === false))
        ? "The worst that a search by power flow found inside the envelopes, before overrides."
        : "Proved bounds, which no point of the envelopes passes in three-phase power flow.",
    ),
    acCharts(data),
    ac && allowances(inputs),
    interval.one_sky && hint(skySentence(inputs)),
    interval.status === "stressed" &&
      h(
        "p.notice.critical",
        null,
        "The fixed load alone, with its forecast error, breaks a limit in this interval. The envelopes make it no worse.",
      ),
  );
}

function skySentence({ customers, policy }) {
  const roofs = count(customers.filter(({ solar_kwp }) => solar_kwp).length, "solar-only roof");
  return `These limits rest on one sky. They hold while all but ${policy.solar_dropouts} of ${roofs} give at least ${percent(1 - policy.solar_spread)} of what the sunniest does for its size, or their limit. Any override puts the whole feeder on lower limits, which hold whatever the roofs do.`;
}

/** What the interval's design allowed for, from its case. */
function allowances({ network, customers, policy }) {
  const source = network.source_pu ? `${number(network.source_pu, 3)} pu` : "As modelled";
  const curves = customers.filter(({ volt_var }) => volt_var);
  const trusted = curves.filter(({ volt_var_trusted }) => volt_var_trusted).length;
  const powerFactor = policy.reserved_power_factor ?? 1;
  return facts(
    [
      "Source voltage",
      source +
        (network.source_error_pu ? ` ± ${number(network.source_error_pu, 3)} pu` : ", no band"),
    ],
    ["Volt-var curves", curves.length ? `${curves.length}, with ${trusted} trusted` : "None"],
    [
      "kW limits hold",
      powerFactor < 1 ? `To a power factor of ${powerFactor}` : "At unity power factor",
    ],
  );
}

function designLinks({ feeder, interval, customers }) {
  const cohorts = [...new Set(customers.map(({ cohort }) => cohort).filter(Boolean))];
  return facts(
    interval.run_id && [
      "Designed by",
      h(
        "a",
        { href: feederAddress(feeder.id, "runs", interval.run_id, { at: interval.start }) },
        `run ${interval.run_id.slice(0, 8)}`,
      ),
    ],
    ...cohorts.map((cohort) => ["Cohort", itemLink(feeder, "cohorts", cohort)]),
  );
}
