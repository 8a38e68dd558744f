// Convex sets in a plane, one over another.

import { h } from "../core/dom.js";
import {
  axisOver,
  chart,
  legend,
  MARGIN,
  patchOf,
  points,
  rowsOf,
  scale,
  strokeOf,
} from "./plot.js";

export const POWER_AXES = {
  xLabel: "P (kW): import ← → export",
  yLabel: "Q (kvar): injection above zero",
};

/** A layer is `{ name, style, polygon, thin }`. A polygon may be a segment or a point. */
export function regionChart(axes, ...layers) {
  const given = layers.filter(Boolean);
  const corners = [[0, 0], ...given.flatMap(({ polygon }) => polygon)];
  return [
    legend(
      ...given.map(({ name, style, thin }) => [
        name,
        thin ? strokeOf(`${style} thin`) : patchOf(style),
      ]),
      ["Idle", h("circle.idle", { cx: 11, cy: 7, r: 3.5 })],
    ),
    planeChart(axes, corners, (x, y) => [
      given.map(({ style, polygon, thin }) =>
        h("polygon", {
          class: `${style}${thin ? " thin" : ""}`,
          points: points(polygon.map(([p, q]) => [x(p), y(q)])),
        }),
      ),
      h("circle.idle", { cx: x(0), cy: y(0), r: 3.5 }),
    ]),
  ];
}

/** Axes that hold the corners. `shapes(x, y)` draws on them, given their scales. */
export function planeChart({ label, xLabel, yLabel, mostHeight = 380 }, corners, shapes) {
  return chart(label, (width) => {
    const height = Math.min(Math.max(0.66 * width, 250), mostHeight);
    const bottom = height - MARGIN.bottom - 16;
    const across = axisOver(
      corners.map(([p]) => p),
      width / 80,
    );
    const up = axisOver(
      corners.map(([, q]) => q),
      6,
    );
    const x = scale(across.low, across.high, MARGIN.left, width - MARGIN.right);
    const y = scale(up.low, up.high, bottom, MARGIN.top);
    return [
      height,
      h("text", { x: MARGIN.left, y: 13 }, yLabel),
      h("text", { x: (MARGIN.left + width) / 2, y: height - 5, "text-anchor": "middle" }, xLabel),
      rowsOf(up, y, width),
      across.ticks.map((tick) => [
        h(tick ? "line.grid" : "line.axis", {
          x1: x(tick),
          x2: x(tick),
          y1: MARGIN.top,
          y2: bottom,
        }),
        h("text", { x: x(tick), y: bottom + 16, "text-anchor": "middle" }, across.text(tick)),
      ]),
      h("line.axis", { x1: MARGIN.left, x2: width - MARGIN.right, y1: y(0), y2: y(0) }),
      shapes(x, y),
    ];
  });
}

export const rectangle = (left, right, low, high) => [
  [right, low],
  [right, high],
  [left, high],
  [left, low],
];

/** What is declared: a rectangle, cut by the inverter's circle where there is one. */
export function capabilityOutline(declared) {
  const { max_export_kw, max_import_kw, max_inject_kvar, max_absorb_kvar, rating_kva } = declared;
  if (!rating_kva)
    return rectangle(-max_import_kw, max_export_kw, -max_absorb_kvar, max_inject_kvar);
  return Array.from({ length: 180 }, (_, step) => [
    Math.min(Math.max(rating_kva * Math.cos((step * Math.PI) / 90), -max_import_kw), max_export_kw),
    Math.min(
      Math.max(rating_kva * Math.sin((step * Math.PI) / 90), -max_absorb_kvar),
      max_inject_kvar,
    ),
  ]);
}
