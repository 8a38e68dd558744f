// What a feeder's designs are made from, and the forms that upload it.

import { feederAddress } from "../core/address.js";
import { get, getAll, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { saveCsv } from "../core/download.js";
import { count } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { iso } from "../core/time.js";
import { feederAlerts } from "../parts/alerts.js";
import { badge, button, card, hint, notices } from "../parts/basics.js";
import { dayWindow } from "../parts/day.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { FORECASTING_ALERTS, forecastingCard } from "../parts/forecasting.js";
import { field, form, listIn, numberField, numbersOf, success } from "../parts/forms.js";
import { importReport } from "../parts/import-report.js";
import { loadCustomers } from "../parts/limits.js";
import { mergeFields, mergeSetting } from "../parts/merged-loads.js";
import { meterCard } from "../parts/meter-upload.js";
import { periodFields, periodOf, plansCard } from "../parts/plans.js";
import { stampChoice, tableOptions } from "../parts/table-options.js";

export async function load({ feederId }) {
  const context = await loadFeeder(feederId);
  const { status, in_use } = context.feeder.network;
  const stored =
    in_use &&
    (await Promise.all([
      loadCustomers(context.api, {}),
      get(`${context.api}/forecasts`, { limit: 1 }),
      getAll(`${context.api}/network/plans`),
    ]));
  const plans = stored?.[2] ?? [];
  return {
    ...context,
    ...stored?.[0],
    forecast: stored?.[1]?.items[0],
    plans,
    busy: [{ status }, ...plans].some((each) => each.status === "importing"),
  };
}

export function render(data) {
  const { feeder, zone } = data;
  return feederPage(
    data,
    { tab: "inputs" },
    nextStep(data),
    feederAlerts(
      data,
      data.alerts.filter(
        ({ code, can_be_accepted }) =>
          can_be_accepted ||
          ["outdated_design", "plan_not_ready", ...FORECASTING_ALERTS].includes(code),
      ),
    ),
    h(
      "div.columns",
      null,
      h("div.stack", null, mayAct() && modelCard(data), forecastingCard(data)),
      importReport(feeder.network, zone),
    ),
    plansCard(data),
    feeder.network.in_use &&
      h(
        "div.columns.three",
        null,
        tablesOf(data).map((each) => tableCard(data, each)),
      ),
    feeder.network.in_use && mayAct() && meterCard(data),
  );
}

function nextStep({ feeder, health, declarations, forecast }) {
  const say = (...text) => h("p.notice.plain", null, text);
  if (!feeder.network.in_use)
    return say(
      "First, this feeder needs a network model. The register, capabilities and forecasts follow.",
    );
  if (!declarations.length)
    return say(
      "Next, it needs its customers' capabilities. A customer without one is offered no flexible power.",
    );
  if (!forecast)
    return say(
      feeder.forecasting.automatic
        ? "Next, it needs meter readings to forecast from."
        : "Next, it needs a forecast of every customer's fixed load. Upload meter readings and turn automatic forecasts on, or upload a forecast.",
    );
  const link = (section, text) => h("a", { href: feederAddress(feeder.id, section) }, text);
  return health.covered_until
    ? success("Envelopes are being served. ", link("", "See the envelopes"))
    : say("The present interval has no design yet. ", link("runs", "See the runs"));
}

function parseRatings(text) {
  return Object.fromEntries(
    listIn(text).map((entry) => {
      const [, code, amperes] = entry.match(/^(.+?)\s*=\s*(\d+(?:\.\d+)?)$/) ?? [];
      if (!code)
        throw new Error(
          `Line ratings: “${entry}” must be a line code and its amperes, such as 4c_185=320.`,
        );
      return [code, Number(amperes)];
    }),
  );
}

/** The form shows the standing model's settings. A plan goes on following those left as they are. */
function changedFrom(standing, settings) {
  const isChanged = ([name, value]) => JSON.stringify(value) !== JSON.stringify(standing[name]);
  return Object.fromEntries(Object.entries(settings).filter(isChanged));
}

function modelCard({ api, feeder: { network }, zone, now }) {
  async function submit(values) {
    const settings = {
      nominal_voltage_v: null,
      source_pu: null,
      source_error_pu: 0,
      line_ratings_a: parseRatings(values.line_ratings_a),
      master: values.master || null,
      merge_loads: mergeSetting(values),
      ...numbersOf(values, ["nominal_voltage_v", "source_pu", "source_error_pu"]),
    };
    const period = periodOf(values, zone, now);
    const isPlan = period.valid_from || period.valid_until;
    if (values.settings_only) {
      if (isPlan) throw new Error("Settings alone can't be planned. Upload the model with them.");
      await request("PATCH", `${api}/network/settings`, { body: settings });
      return success("The settings are saved.");
    }
    const body = new FormData();
    body.set("model", values.model);
    body.set(
      "settings",
      JSON.stringify(isPlan ? changedFrom(network.settings, settings) : settings),
    );
    for (const [name, value] of Object.entries(period)) if (value) body.set(name, value);
    await request("PUT", `${api}/network`, { body });
    return isPlan && success("The model is planned. The standing one stays as it is.");
  }
  const saveSettings =
    network.status !== "none" &&
    h(
      "button",
      { type: "submit", name: "settings_only", value: "yes", formnovalidate: true },
      "Save settings only",
    );
  const initial = (name) => network.settings?.[name] ?? "";
  return card(
    "Network model",
    null,
    form(
      { name: "model", action: "Upload model", submit, beside: saveSettings },
      field("Model file", "model", {
        type: "file",
        required: true,
        wide: true,
        help: "An OpenDSS file, a zip of several, or pandapower JSON",
      }),
      numberField("Nominal voltage (V)", "nominal_voltage_v", {
        initial: initial("nominal_voltage_v"),
        help: "Phase to neutral. Optional",
      }),
      numberField("Source voltage (pu)", "source_pu", {
        initial: initial("source_pu"),
        help: "Optional",
      }),
      numberField("Source band (± pu)", "source_error_pu", {
        initial: initial("source_error_pu") || "",
        help: "How far the source may stray. Optional",
      }),
      field("Master file", "master", {
        initial: initial("master"),
        help: "If the zip has several",
      }),
      field("Line ratings (A)", "line_ratings_a", {
        initial: Object.entries(network.settings?.line_ratings_a ?? {})
          .map((rating) => rating.join("="))
          .join(", "),
        help: "Optional. code=amperes, with commas",
      }),
      mergeFields(network.settings?.merge_loads),
      network.status !== "none" && periodFields(zone),
    ),
  );
}

function tablesOf(data) {
  const { register, declarations, forecast, zone } = data;
  const ids = [...register.keys()];
  const blank =
    (...columns) =>
    () => [["customer", ...columns], ...ids.map((id) => [id, ...columns.map(() => null)])];
  const declaring = new Set(declarations.map(({ id }) => id)).size;
  const aggregated = [...register.values()].filter(({ aggregator }) => aggregator).length;
  return [
    {
      title: "Register",
      route: "customers",
      method: "PATCH",
      isThere: true,
      state: `${count(ids.length, "customer")}, ${aggregated} with an aggregator.`,
      template: blank(
        "aggregator",
        "connection_point_id",
        "export_limit_kw",
        "import_limit_kw",
        "fallback_export_kw",
        "fallback_import_kw",
        "volt_var",
        "volt_var_rating_kva",
        "volt_var_trusted",
      ),
      receipt: ({ items }) => success(`Updated ${count(items.length, "customer")}.`),
    },
    {
      title: "Capabilities",
      route: "capabilities",
      method: "POST",
      isThere: declaring > 0,
      state: `${declaring} of ${count(ids.length, "customer")} declared what their devices can do.`,
      template: blank(
        "max_export_kw",
        "max_import_kw",
        "max_inject_kvar",
        "max_absorb_kvar",
        "rating_kva",
        "coordinated",
        "volt_var",
      ),
      receipt: ({ customers }) => success(`Stored ${count(customers.length, "declaration")}.`),
    },
    {
      title: "Forecasts",
      route: "forecasts",
      method: "POST",
      isThere: Boolean(forecast),
      state: forecast ? `The next is for ${zone.span(forecast)}.` : "There is none from now on.",
      template: () => forecastTemplate(data, ids),
      receipt: (stored) => [
        success(`Stored ${count(stored.intervals, "interval")}: ${zone.span(stored)}.`),
        notices(
          [
            ...stored.warnings,
            ...(stored.incomplete.length
              ? [
                  {
                    message: `Not every customer has a load in ${count(stored.incomplete.length, "interval")}, from ${stored.incomplete[0]}. Those can't be designed yet.`,
                  },
                ]
              : []),
          ],
          zone,
        ),
      ],
    },
  ];
}

function forecastTemplate(data, ids) {
  const { from, to } = dayWindow(data, {}).span;
  const rows = [["start", ...ids]];
  for (
    let time = Date.parse(from);
    time < Date.parse(to);
    time += data.feeder.schedule.interval_minutes * 60_000
  ) {
    rows.push([iso(time), ...ids.map(() => null)]);
  }
  return rows;
}

function tableCard({ api, feeder }, { title, route, method, isThere, state, template, receipt }) {
  const noun = title.toLowerCase();
  const submit = async (_, element) =>
    receipt(await request(method, `${api}/${route}`, { body: new FormData(element) }));
  const beside = button("Template", () => saveCsv(template(), `${feeder.id} ${noun}.csv`), {
    "aria-label": `Template for ${noun}`,
  });
  return card(
    title,
    !isThere && badge("warning", "Missing"),
    hint(state),
    mayAct() &&
      form(
        { name: route, action: `Upload ${noun}`, submit, beside },
        field(`${title} file`, "file", {
          id: `${route}-file`,
          type: "file",
          required: true,
          wide: true,
          help: "CSV or xlsx",
        }),
        tableOptions(route, feeder, (_, choice) => route === "forecasts" && stampChoice(choice)),
      ),
  );
}
