// Whether a feeder forecasts for itself, and what its next forecast rests on.

import { request } from "../core/api.js";
import { count, number } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { card, facts, hint } from "./basics.js";
import { field, form, numberField, success } from "./forms.js";

export const FORECASTING_ALERTS = [
  "no_history",
  "stale_history",
  "stale_voltage",
  "refresh_failed",
  "voltage_mismatch",
];

const ORIGINS = {
  readings: "From their own readings",
  neighbours: "From their neighbours' readings",
  typical: "Given a typical load",
  posted: "Posted",
};
const SOURCES = { readings: "from voltage readings", posted: "as posted" };

function nextForecast(forecast, zone) {
  const origins = Object.values(forecast.provenance).map(({ origin }) => origin);
  const band = forecast.source_error_pu ? ` ± ${number(forecast.source_error_pu, 3)}` : "";
  return facts(
    ["Next forecast", zone.span(forecast)],
    ...Object.entries(ORIGINS).map(([name, label]) => {
      const customers = origins.filter((each) => each === name).length;
      return customers > 0 && [label, count(customers, "customer")];
    }),
    forecast.history_until && ["Readings until", zone.moment(forecast.history_until)],
    [
      "Source",
      forecast.source_origin in SOURCES
        ? `${number(forecast.source_pu, 3)}${band} pu, ${SOURCES[forecast.source_origin]}`
        : "As in the network's settings",
    ],
  );
}

export function forecastingCard({ api, feeder: { forecasting }, forecast, zone }) {
  async function submit(values) {
    const changes = { automatic: values.automatic === "on", risk: Number(values.risk) / 100 };
    await request("PATCH", api, { body: { forecasting: changes } });
    return success("Forecasting is saved.");
  }
  const riskPercent = Number((100 * forecasting.risk).toPrecision(6));
  return card(
    "Automatic forecasts",
    null,
    hint(
      forecasting.automatic
        ? `Loads are forecast from meter readings, wherever none is posted. Their error may break a limit in ${riskPercent}% of intervals.`
        : "They are off, so every customer needs a posted forecast.",
    ),
    forecast && nextForecast(forecast, zone),
    mayAct() &&
      form(
        { name: "forecasting", action: "Save forecasting", submit },
        field("Forecast from readings", "automatic", {
          initial: forecasting.automatic ? "on" : "off",
          options: [
            ["off", "Off"],
            ["on", "On"],
          ],
        }),
        numberField("Risk (%)", "risk", {
          initial: riskPercent,
          required: true,
          min: 0.01,
          max: 50,
          help: "A lower risk leaves less room",
        }),
      ),
  );
}
