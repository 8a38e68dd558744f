// A feeder's customers in one interval, to sort, search and export.

import { saveCsv } from "../core/download.js";
import { SIDES } from "../core/format.js";
import { button, card, hint, searchBox } from "./basics.js";
import { itemLink } from "./feeder-page.js";
import { reasonFor } from "./limits.js";
import { arranged, numberColumn, sortableTable } from "./table.js";

function sideColumns(side, title) {
  const reason = (customer) => reasonFor(customer, side).label;
  return [
    numberColumn(`${title} (kW)`, `${side}_kw`, 2),
    numberColumn(
      `Declared ${side} (kW)`,
      `declared_${side}_kw`,
      2,
      ({ declared }) => declared?.[`max_${side}_kw`],
    ),
    { label: `${title} limited by`, name: `${side}_limited_by`, value: reason, cell: reason },
  ];
}

export function customerTable({ feeder, zone, interval, customers }, query) {
  const columns = [
    {
      label: "Customer",
      name: "customer",
      value: ({ id }) => id,
      cell: ({ id }) => itemLink(feeder, "customers", id),
    },
    {
      label: "Cohort",
      name: "cohort",
      value: ({ cohort }) => cohort,
      cell: ({ cohort }) => (cohort ? itemLink(feeder, "cohorts", cohort) : "–"),
    },
    ...sideColumns("export", "Export"),
    ...sideColumns("import", "Import"),
  ];
  function exportCsv() {
    const extras = [
      ...SIDES.map((side) => `site_${side}_kw`),
      "start",
      "end",
      "source",
      "provisional",
    ];
    const rows = arranged(columns, customers, query).map((row) => [
      ...columns.map(({ value }) => value(row)),
      ...extras.map((name) => row[name]),
    ]);
    saveCsv(
      [[...columns.map(({ name }) => name), ...extras], ...rows],
      `${feeder.id} ${zone.wall(interval.start).replace(":", "")}.csv`,
    );
  }
  return card(
    "Customers",
    [searchBox("Search customers", query.search, { page: null }), button("Export CSV", exportCsv)],
    hint(`Flexible power, on top of the fixed load, for ${zone.span(interval)}.`),
    sortableTable("Customers", columns, customers, query, { stacked: true }),
  );
}
