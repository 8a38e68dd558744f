// A customer's readings, forecast and limits, joined by interval.

import { flow, meterChart } from "../charts/meter.js";
import { getAll, path } from "../core/api.js";
import { kw, number } from "../core/format.js";
import { DAY_MS, iso } from "../core/time.js";
import { card, facts } from "./basics.js";
import { intervalAt } from "./day.js";

const ORIGINS = {
  posted: "Posted",
  readings: "Its own readings",
  neighbours: "Its neighbours' readings, as its own don't show its fixed load at this time",
  typical: "A typical load, as no meter on the feeder shows a fixed load",
};

/** The chosen day. The next 24 hours have no readings yet, so the 24 before are shown with them. */
export async function loadMeter(api, customer, { day, span }) {
  const shown = day ? span : { ...span, from: iso(Date.parse(span.from) - DAY_MS) };
  const [envelopes, forecasts, readings] = await Promise.all([
    getAll(api + path`/customers/${customer}/envelopes`, shown),
    getAll(`${api}/forecasts`, { ...shown, customer }),
    getAll(`${api}/measurements`, { ...shown, customer }),
  ]);
  const forecastAt = new Map(forecasts.map((each) => [each.start, each]));
  const timed = readings.map((each) => [Date.parse(each.start), Date.parse(each.end), each]);
  return envelopes.map((envelope) => {
    const forecast = forecastAt.get(envelope.start);
    const [load] = forecast?.customers ?? [];
    const provenance = load && forecast.provenance[load.id];
    return {
      ...envelope,
      ...meansOver(envelope, timed),
      forecast,
      origin: provenance?.origin,
      load_kw: load?.load_kw,
      low_kw: provenance?.low_kw ?? undefined,
      high_kw: provenance?.high_kw ?? undefined,
    };
  });
}

/** Each reading counts for as long as it overlaps the interval. NaN where there is none. */
function meansOver({ start, end }, timed) {
  const [from, to] = [start, end].map(Date.parse);
  const inside = timed.filter(([since, until]) => since < to && until > from);
  const mean = (name) => {
    let [total, length] = [0, 0];
    for (const [since, until, { [name]: value }] of inside) {
      const overlap = value === null ? 0 : Math.min(until, to) - Math.max(since, from);
      total += overlap * value;
      length += overlap;
    }
    return total / length;
  };
  return { site_kw: mean("site_kw"), voltage_v: mean("voltage_v") };
}

export function meterCard({ zone, meter, interval: chosen }) {
  const interval = intervalAt(meter, Date.parse(chosen.start));
  const { site_kw, voltage_v, load_kw, low_kw, high_kw, origin, forecast } = interval;
  const volts = Number.isFinite(voltage_v) ? `, at ${number(voltage_v)} V` : "";
  const range = low_kw === undefined ? "" : `, between ${number(low_kw, 2)} and ${kw(high_kw, 2)}`;
  const until = origin === "readings" ? `, to ${zone.moment(forecast.history_until)}` : "";
  return card(
    "Readings, forecast and limits",
    null,
    meterChart({ zone, intervals: meter, interval }),
    facts(
      ["Interval", zone.span(interval)],
      ["Reading", Number.isFinite(site_kw) ? flow(site_kw) + volts : "None"],
      ["Forecast fixed load", origin ? kw(load_kw, 2) + range : "None"],
      origin && ["Forecast from", ORIGINS[origin] + until],
    ),
  );
}
