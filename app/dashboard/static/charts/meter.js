// One customer's meter through time: what it read, its forecast fixed load, and its limits.

import { h } from "../core/dom.js";
import { kw, number } from "../core/format.js";
import { axisOver, chart, legend, MARGIN, patchOf, rowsOf, scale, strokeOf } from "./plot.js";
import { timeline } from "./timeline.js";

const dot = (cx, cy, r) => h("circle.reading", { cx, cy, r });

export const flow = (siteKw) => `${kw(Math.abs(siteKw), 2)} ${siteKw > 0 ? "export" : "import"}`;

const describe = ({ site_kw, voltage_v, load_kw, site_export_kw, site_import_kw }) =>
  [
    Number.isFinite(site_kw) ? `Read ${flow(site_kw)}` : "No reading",
    Number.isFinite(voltage_v) && `${number(voltage_v)} V`,
    Number.isFinite(load_kw) ? `Forecast load ${kw(load_kw, 2)}` : "No forecast",
    `Limits ${kw(site_export_kw, 2)} export, ${kw(site_import_kw, 2)} import`,
  ]
    .filter(Boolean)
    .join("\n");

/**
 * Each of `day.intervals` has its site limits. It may have a reading (`site_kw`, `voltage_v`) and a
 * forecast (`load_kw`, `low_kw`, `high_kw`). A load is drawn below zero, as the meter sees it.
 */
export function meterChart(day, height = 300) {
  const { intervals } = day;
  const drawn = (each) => [
    each.site_export_kw,
    -each.site_import_kw,
    each.site_kw,
    -each.load_kw,
    -each.low_kw,
    -each.high_kw,
  ];
  const axis = axisOver([0, ...intervals.flatMap(drawn).filter(Number.isFinite)], 6);
  const read = intervals.filter((each) => Number.isFinite(each.site_kw));
  const ranged = intervals.filter((each) => Number.isFinite(each.low_kw));
  const draw = (width) => {
    const { column, steps, overlay, bottom, middle } = timeline(day, width, height, describe);
    const y = scale(axis.low, axis.high, bottom, MARGIN.top);
    const radius = Math.min(Math.max(width / intervals.length / 2.5, 1.25), 3.5);
    return [
      height,
      h("text", { x: MARGIN.left, y: 13 }, "kW at the meter: export above zero"),
      rowsOf(axis, y, width, (tick) => axis.text(Math.abs(tick))),
      ranged.map((each) => column(each, "range", y(-each.low_kw), y(-each.high_kw))),
      steps("axis", () => y(0)),
      steps("edge export", (each) => y(each.site_export_kw)),
      steps("edge import", (each) => y(-each.site_import_kw)),
      steps("forecast", (each) => y(-each.load_kw)),
      read.map((each) => dot(middle(each), y(each.site_kw), radius)),
      overlay,
    ];
  };
  return [
    legend(
      ["Readings", dot(11, 7, 3.5)],
      ["Forecast fixed load", strokeOf("forecast")],
      ranged.length > 0 && ["Its range, 99 times in 100", patchOf("range")],
      ["Site export limit", strokeOf("edge export")],
      ["Site import limit", strokeOf("edge import")],
    ),
    chart(
      `Readings, forecast and limits at the meter. ${read.length} of ${intervals.length} intervals have a reading.`,
      draw,
    ),
  ];
}
