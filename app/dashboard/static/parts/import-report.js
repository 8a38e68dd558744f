// What reading a network model found.

import { h } from "../core/dom.js";
import { kw, number, percent } from "../core/format.js";
import { badge, card, empty, facts, hint, notices } from "./basics.js";

const STATES = {
  importing: ["plain", "Importing"],
  ready: ["ok", "Ready"],
  failed: ["critical", "Failed"],
};
const COUNTS = {
  customers: "Customers",
  buses: "Buses",
  lines: "Lines",
  transformers: "Transformers",
  generators: "Generators",
  loops: "Loops",
};
const LISTS = {
  customers_without_supply: "Without supply",
  customers_added: "Customers added",
  customers_removed: "Customers removed",
};
const MOST_NAMED = 8;

const someOf = (names) =>
  names.slice(0, MOST_NAMED).join(", ") +
  (names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "");

const voltsAt = ({ base_v, v_min_pu, v_max_pu }) =>
  h("span.sub", null, `${number(v_min_pu * base_v)} to ${number(v_max_pu * base_v)} V`);

export const importBadge = ({ status }) => badge(...STATES[status]);

export function importReport(network, zone) {
  const { status, filename, uploaded_at, in_use } = network;
  if (status === "none")
    return card("Import report", null, empty("No model has been uploaded yet."));
  return card(
    "Import report",
    h("span", { role: "status" }, importBadge(network)),
    hint(
      `${filename}, uploaded ${zone.moment(uploaded_at)}.`,
      status !== "ready" && in_use && " Designs go on with the model before it.",
    ),
    reportOf(network, zone),
  );
}

export function reportOf({ status, report }, zone) {
  return [
    report && [notices(report.errors, zone, "critical"), notices(report.warnings, zone)],
    status === "ready" &&
      facts(
        report.master && ["Master file", report.master],
        ...Object.entries(COUNTS).map(([name, label]) => [label, number(report[name], 0)]),
        ["The model's own load", kw(report.load_kw)],
        [
          "Voltage under that load",
          [
            `${number(report.v_min_pu, 3)} to ${number(report.v_max_pu, 3)} pu`,
            report.voltage_levels.filter((level) => level.customers && level.v_min_pu).map(voltsAt),
          ],
        ],
        ["Highest loading under it", percent(report.max_loading)],
        ...Object.entries(LISTS).map(
          ([name, label]) => report[name].length > 0 && [label, someOf(report[name])],
        ),
      ),
  ];
}
