// One customer: its set inside its capability, what limits it, and what its meter shows.

import { bandChart } from "../charts/band.js";
import { capabilityOutline, POWER_AXES, regionChart } from "../charts/region.js";
import { getAll, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { kw, number } from "../core/format.js";
import { card, facts, figures, hint } from "../parts/basics.js";
import { dayPicker, dayWindow, intervalAt, intervalSlider } from "../parts/day.js";
import { energyCard, loadEnergy } from "../parts/energy.js";
import { loadFitting } from "../parts/fallbacks.js";
import { feederPage, itemLink, loadFeeder } from "../parts/feeder-page.js";
import { declaredAt, limitSentence, loadCustomers } from "../parts/limits.js";
import { loadMeter, meterCard } from "../parts/meter.js";
import { curveCard, loadCurve } from "../parts/volt-var.js";

export async function load({ feederId, item, query }) {
  const context = await loadFeeder(feederId);
  const { day, at, span } = dayWindow(context, query);
  const [envelopes, { register, declarations }, meter, energy, fitting] = await Promise.all([
    getAll(context.api + path`/customers/${item}/envelopes`, span),
    loadCustomers(context.api, span),
    loadMeter(context.api, item, { day, span }),
    loadEnergy(context, { day, span }, item),
    loadFitting(context),
  ]);
  const { id } = envelopes[0];
  const own = declarations.filter((each) => each.id === id);
  const intervals = envelopes.map((each) => {
    const declared = declaredAt(own, each.start).get(id);
    return {
      ...each,
      declared,
      record: register.get(id),
      declared_export_kw: declared?.max_export_kw ?? 0,
      declared_import_kw: declared?.max_import_kw ?? 0,
    };
  });
  const interval = intervalAt(intervals, at);
  const curve = await loadCurve(context.api + path`/customers/${item}`, interval.start);
  const fits = fitting?.customers.find((each) => each.id === id);
  return { ...context, day, intervals, interval, curve, meter, energy, fits };
}

export function render(data) {
  const { interval: customer } = data;
  const limit = (side) => [
    kw(customer[`${side}_kw`], 2),
    `of ${kw(customer[`declared_${side}_kw`], 2)} declared`,
  ];
  return feederPage(
    data,
    { subject: `Customer ${customer.id}` },
    h("p.card.sentence", null, limitSentence(customer)),
    figures(
      ["Export limit", ...limit("export")],
      ["Import limit", ...limit("import")],
      ["Export at the meter", kw(customer.site_export_kw, 2), "with the fixed load"],
      ["Import at the meter", kw(customer.site_import_kw, 2), "with the fixed load"],
    ),
    h(
      "div.columns",
      null,
      setCard(data),
      card("Through the day", dayPicker(data), bandChart(data), intervalSlider(data)),
    ),
    meterCard(data),
    energyCard(data),
    h(
      "div.columns",
      null,
      curveCard(data.curve, customer.record),
      registerCard(customer, data.fits),
    ),
  );
}

function setCard({ feeder, interval: customer }) {
  const { declared, cohort, q_setpoint_kvar: q } = customer;
  const polygon = customer.polygon ?? [
    [customer.export_kw, q],
    [-customer.import_kw, q],
  ];
  const label = `The envelope reaches ${kw(customer.export_kw, 2)} of export and ${kw(customer.import_kw, 2)} of import.`;
  return card(
    "Active and reactive power",
    null,
    regionChart(
      { label, ...POWER_AXES },
      declared && {
        name: "Declared capability",
        style: "capability",
        polygon: capabilityOutline(declared),
      },
      {
        name: cohort ? "Its box" : "Envelope",
        style: cohort ? "boxes" : "envelope",
        polygon,
        thin: polygon.length < 3,
      },
    ),
    cohort
      ? hint(
          "The box is safe whatever others do. Its aggregator may take it further, inside the set of the cohort ",
          itemLink(feeder, "cohorts", cohort),
          ".",
        )
      : hint("Any point of the envelope is safe, whatever others do inside theirs."),
    customer.one_sky &&
      hint("That rests on one sky: the feeder's solar-only roofs must see much the same sun."),
  );
}

function registerCard({ record, declared }, fits) {
  const pair = (name, from = record) =>
    ["export", "import"]
      .map((side) =>
        from[name(side)] === null ? `no ${side} limit` : `${kw(from[name(side)], 2)} ${side}`,
      )
      .join(", ");
  return card(
    "Register",
    null,
    facts(
      ["Aggregator", record.aggregator ?? "None"],
      ["Connection point", record.connection_point_id ?? "Not given"],
      ["Connection agreement", pair((side) => `${side}_limit_kw`)],
      ["Fallback at the meter", pair((side) => `fallback_${side}_kw`)],
      fits && ["Fallback that would fit", pair((side) => `fallback_${side}_kw`, fits)],
      record.solar_kwp && ["Solar only", `${number(record.solar_kwp)} kWp`],
      declared?.rating_kva && ["Inverter rating", `${number(declared.rating_kva)} kVA`],
    ),
  );
}
