// A what-if's design of one interval, beside the published one.

import { h } from "../core/dom.js";
import { capitalised, number, SIDES, signed, sum } from "../core/format.js";
import { onlyBase } from "../core/volts.js";
import { card, hint, searchBox } from "./basics.js";
import { WHAT_IF_SETTINGS } from "./settings.js";
import { numberColumn, sortableTable, table } from "./table.js";

const difference = (before, after) =>
  Number.isFinite(before) && Number.isFinite(after) ? after - before : null;
const change = (amount, digits) => (amount === null ? "–" : signed(amount, digits));

const OUTCOMES = [
  ["Export on offer (kW)", 1, ({ customers }) => sum(customers, "export_kw")],
  ["Import on offer (kW)", 1, ({ customers }) => sum(customers, "import_kw")],
  ["Inequality (Gini)", 3, ({ summary }) => summary.gini_p],
  ["Highest voltage (pu)", 3, ({ summary }) => summary.ac?.v_max_pu],
  ["Lowest voltage (pu)", 3, ({ summary }) => summary.ac?.v_min_pu],
  ["Highest loading (%)", 0, ({ summary }) => summary.ac && 100 * summary.ac.max_loading],
];
const SETTINGS = WHAT_IF_SETTINGS.map(({ name, label }) => [
  label,
  name.endsWith("_pu") ? 3 : 2,
  ({ policy }) => policy[name],
]);

const withVolts = (measures, base) =>
  measures.flatMap(([label, digits, read]) => [
    [label, digits, read],
    ...(base && label.endsWith("(pu)")
      ? [[label.replace("(pu)", "(V)"), 1, (design) => read(design) && read(design) * base]]
      : []),
  ]);

/** Each design is a result file with its case's `policy`. `published` is null where there is none. */
export function comparison({ published, whatIf, bases }, query) {
  function sideBySide(title, heading, measures, ...more) {
    const rows = measures.map(([label, digits, read]) => ({
      label,
      digits,
      before: published && read(published),
      after: read(whatIf),
    }));
    return card(
      title,
      null,
      table(
        title,
        [
          { label: heading, cell: ({ label }) => label },
          {
            label: "Published",
            numeric: true,
            cell: ({ before, digits }) => number(before, digits),
          },
          { label: "What-if", numeric: true, cell: ({ after, digits }) => number(after, digits) },
          {
            label: "Change",
            numeric: true,
            cell: ({ before, after, digits }) => change(difference(before, after), digits),
          },
        ],
        rows,
      ),
      more,
    );
  }
  const note = published
    ? `The published design is ${published.status}, and the what-if ${whatIf.status}. Both are shown before overrides, each from the inputs of its own time.`
    : "Nothing is published for this interval, so there is nothing to compare with.";
  return [
    h(
      "div.columns",
      null,
      sideBySide("Outcome", "Figure", withVolts(OUTCOMES, onlyBase(bases)), hint(note)),
      sideBySide("Policy", "Setting", withVolts(SETTINGS, onlyBase(bases))),
    ),
    card(
      "Each customer",
      searchBox("Search customers", query.search, { page: null }),
      customerChanges(published, whatIf, query),
    ),
  ];
}

function customerChanges(published, whatIf, query) {
  const before = new Map(published?.customers.map((each) => [each.id, each]));
  const columns = SIDES.flatMap((side) => {
    const name = `${side}_kw`;
    const was = ({ id }) => before.get(id)?.[name];
    const moved = (row) => difference(was(row), row[name]);
    return [
      numberColumn(`Published ${side} (kW)`, `published_${name}`, 2, was),
      numberColumn(`What-if ${side} (kW)`, name, 2),
      {
        ...numberColumn(`${capitalised(side)} change`, `change_${name}`, 2, moved),
        cell: (row) => change(moved(row), 2),
      },
    ];
  });
  const id = (row) => row.id;
  return sortableTable(
    "Each customer",
    [{ label: "Customer", name: "customer", value: id, cell: id }, ...columns],
    whatIf.customers,
    query,
    { stacked: true },
  );
}
