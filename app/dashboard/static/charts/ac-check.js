// The AC check's bounds on voltage and loading, through the day, against the limits.

import { h } from "../core/dom.js";
import { number } from "../core/format.js";
import { onlyBase } from "../core/volts.js";
import { axisOver, chart, legend, MARGIN, rowsOf, scale, strokeOf } from "./plot.js";
import { timeline } from "./timeline.js";

export function acCharts(day) {
  const { policy, bases } = day;
  const base = onlyBase(bases);
  const factor = base ?? 1;
  return [
    legend(["Bound", strokeOf("level")], ["Limit", strokeOf("limit")]),
    levels(day, {
      title: `Highest and lowest voltage (${base ? "V" : "pu"})`,
      fields: ["v_max_pu", "v_min_pu"],
      limits: [policy.v_max_pu * factor, policy.v_min_pu * factor],
      factor,
      height: 170,
      digits: base ? 1 : 3,
    }),
    levels(day, {
      title: "Highest loading (% of rating)",
      fields: ["max_loading"],
      limits: [100],
      floor: [0],
      factor: 100,
      height: 140,
      digits: 0,
    }),
  ];
}

function levels(day, { title, fields, limits, floor = [], factor = 1, height, digits }) {
  const valueIn = (each, field) => each.summary?.ac?.[field] * factor;
  const values = day.intervals
    .flatMap((each) => fields.map((field) => valueIn(each, field)))
    .filter(Number.isFinite);
  const axis = axisOver([...values, ...limits, ...floor], 4, 0.01);
  const describe = (each) =>
    each.summary?.ac
      ? fields.map((field) => number(valueIn(each, field), digits)).join(" and ")
      : "No design";
  const against = limits.map((limit) => number(limit, digits)).join(" and ");
  return chart(`${title} through the day, against ${against}.`, (width) => {
    const { steps, overlay, bottom } = timeline(day, width, height, describe);
    const y = scale(axis.low, axis.high, bottom, MARGIN.top);
    return [
      height,
      h("text", { x: MARGIN.left, y: 13 }, title),
      rowsOf(axis, y, width),
      fields.map((field) => steps("level", (each) => y(valueIn(each, field)))),
      limits.map((limit) => steps("limit", () => y(limit))),
      overlay,
    ];
  });
}
