// Tables. A column is `{ label, cell, numeric, name, value }`, and can be sorted if it has a `value`.

import { choose } from "../core/address.js";
import { h } from "../core/dom.js";
import { number } from "../core/format.js";
import { button, choice, empty } from "./basics.js";

const PAGE_ROWS = 25;
const collator = new Intl.Collator("en", { numeric: true });

export const byName = collator.compare;

export function numberColumn(label, name, digits, value = (row) => row[name]) {
  return { label, name, value, numeric: true, cell: (row) => number(value(row), digits) };
}

/** The first column heads its row. On a phone, `stacked` rows become cards, and others scroll. */
export function table(label, columns, rows, { stacked = false, sort = null, isCurrent } = {}) {
  const cell = (row) => (column, index) =>
    h(
      index ? "td" : "th",
      { scope: !index && "row", class: column.numeric && "number", "data-label": column.label },
      column.cell(row),
    );
  return h(
    "div.scroll",
    { tabindex: 0, role: "group", "aria-label": label },
    h(
      "table",
      { "aria-label": label, class: stacked && "stacked" },
      h(
        "thead",
        null,
        h(
          "tr",
          null,
          columns.map((column) => heading(column, sort)),
        ),
      ),
      h(
        "tbody",
        null,
        rows.map((row) =>
          h("tr", { "aria-current": isCurrent?.(row) && "true" }, columns.map(cell(row))),
        ),
      ),
    ),
  );
}

function heading({ label, name, value, numeric }, sort) {
  const order = { [name]: "ascending", [`-${name}`]: "descending" }[sort];
  const next = order === "ascending" ? `-${name}` : name;
  return h(
    "th",
    { scope: "col", class: numeric && "number", "aria-sort": order },
    sort && value
      ? button(label, () => choose({ sort: next, page: null }), { class: "sorter" })
      : label,
  );
}

/** The rows that the address's `search` finds, in the order of its `sort`. */
export function arranged(columns, rows, { search = "", sort = "" }) {
  const column = columns.find(({ name }) => name === sort.replace(/^-/, "")) ?? columns[0];
  const direction = sort.startsWith("-") ? -1 : 1;
  const compare = column.numeric
    ? (a, b) => (a ?? 0) - (b ?? 0)
    : (a, b) => byName(a ?? "", b ?? "");
  const texts = columns.filter(({ numeric, value }) => value && !numeric);
  const wanted = search.trim().toLowerCase();
  return rows
    .filter((row) => texts.some(({ value }) => (value(row) ?? "").toLowerCase().includes(wanted)))
    .sort(
      (a, b) =>
        direction * compare(column.value(a), column.value(b)) ||
        byName(columns[0].value(a), columns[0].value(b)),
    );
}

export function sortableTable(label, columns, rows, query, options) {
  const found = arranged(columns, rows, query);
  if (!found.length) return empty("Nothing matches the search.");
  const sort = query.sort ?? columns[0].name;
  return [
    options?.stacked && sortChoice(columns, sort),
    pagedTable(label, columns, found, query, "page", { ...options, sort }),
  ];
}

/** Stacked rows have no headings to sort by. */
function sortChoice(columns, sort) {
  const orders = columns
    .filter(({ value }) => value)
    .flatMap(({ name, label }) => [
      [name, `${label}, rising`],
      [`-${name}`, `${label}, falling`],
    ]);
  return h("div.phone-only", null, choice("Sort by", "sort", sort, orders, { page: null }));
}

/** The number of the page is the address's choice `name`, so a view can have several tables. */
export function pagedTable(label, columns, rows, query, name, options) {
  const last = Math.ceil(rows.length / PAGE_ROWS);
  const page = Math.min(Math.max(Number.parseInt(query[name], 10) || 1, 1), last);
  const first = (page - 1) * PAGE_ROWS;
  const visible = rows.slice(first, first + PAGE_ROWS);
  return [
    table(label, columns, visible, options),
    last > 1 &&
      pager(
        `${first + 1}–${first + visible.length} of ${number(rows.length, 0)}`,
        page > 1 && { [name]: page - 1 },
        page < last && { [name]: page + 1 },
      ),
  ];
}

/** `previous` and `next` are the choices that lead there. At an end a button keeps its focus. */
function pager(position, previous, next) {
  const step = (label, changes) =>
    button(label, () => changes && choose(changes), { "aria-disabled": String(!changes) });
  return h(
    "div.pager",
    null,
    h("span.muted", { role: "status" }, position),
    step("Previous", previous),
    step("Next", next),
  );
}

const steps = new Map(); // by a cursor: the one `before` it, and how many `pages` precede it

/** NaN for a cursor that came with the address. */
export function pagesBefore(cursor) {
  return cursor ? (steps.get(cursor)?.pages ?? Number.NaN) : 0;
}

/** For lists that the service pages. A shared address knows no page before it but the first. */
export function cursorPager(position, cursor, next) {
  if (next) steps.set(next, { before: cursor, pages: pagesBefore(cursor) + 1 });
  return (
    Boolean(cursor || next) &&
    pager(position, cursor && { cursor: steps.get(cursor)?.before }, next && { cursor: next })
  );
}
