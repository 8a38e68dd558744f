// Export above the line and import below it, through the day, against what was declared.

import { choose, currentRoute } from "../core/address.js";
import { h } from "../core/dom.js";
import { kw } from "../core/format.js";
import { button } from "../parts/basics.js";
import { statesOf } from "../parts/day.js";
import { axisOver, chart, legend, MARGIN, patchOf, rowsOf, scale, strokeOf } from "./plot.js";
import { timeline } from "./timeline.js";

const STRIP_PX = 8;

// States differ in texture, so that none is told by colour alone.
const textures = () =>
  h(
    "defs",
    null,
    [
      ["stressed", "M-1 1 1-1M0 8 8 0M7 9 9 7"],
      ["overridden", "M0 4H8M4 0V8"],
      ["fallback", "M2 2h.1M6 6h.1"],
    ].map(([state, d]) =>
      h(
        "pattern",
        { id: `texture-${state}`, width: 8, height: 8, patternUnits: "userSpaceOnUse" },
        h(`path.texture-${state}`, { d }),
      ),
    ),
  );

const describe = (each) =>
  `Export ${kw(each.export_kw)}, import ${kw(each.import_kw)}\n${statesOf(each)
    .map(([, , label]) => label)
    .join(", ")}`;

/**
 * Each of `day.intervals` has limits, and `declared_export_kw` and `declared_import_kw`.
 * A cohort's have `boxes_export_kw` and `boxes_import_kw` too.
 */
export function bandChart(day, height = 280) {
  const { intervals } = day;
  const isFitted = currentRoute().query.scale === "limits";
  const reach = intervals.flatMap((each) => [
    each.export_kw,
    -each.import_kw,
    ...(isFitted ? [] : [each.declared_export_kw, -each.declared_import_kw]),
  ]);
  const declared = (value) => (value >= axis.low && value <= axis.high ? value : Number.NaN);
  const fitter = button("Fit to limits", () => choose({ scale: isFitted ? null : "limits" }), {
    "aria-pressed": String(isFitted),
    class: "small",
  });
  const axis = axisOver(reach, 6);
  const peak = (side) => kw(Math.max(...intervals.map((each) => each[`${side}_kw`])));
  const draw = (width) => {
    const { column, steps, overlay, bottom } = timeline(day, width, height, describe);
    const y = scale(axis.low, axis.high, bottom - STRIP_PX - 2, MARGIN.top);
    const bars = intervals.map((each) => {
      const [[gate], ...troubles] = statesOf(each).filter(([name]) => name !== "one-sky");
      return h(
        "g.interval",
        {
          "data-states": statesOf(each)
            .map(([name]) => name)
            .join(" "),
        },
        column(each, `export ${gate}`, y(each.export_kw), y(0)),
        column(each, `import ${gate}`, y(0), y(-each.import_kw)),
        column(each, `gate ${gate}`, bottom - STRIP_PX, bottom),
        troubles.map(([state]) => column(each, state, MARGIN.top, bottom - STRIP_PX)),
      );
    });
    return [
      height,
      textures(),
      h("text", { x: MARGIN.left, y: 13 }, "kW: export above zero, import below"),
      rowsOf(axis, y, width, (tick) => axis.text(Math.abs(tick))),
      bars,
      steps("edge export", (each) => y(each.export_kw)),
      steps("edge import", (each) => y(-each.import_kw)),
      steps("declared", (each) => y(declared(each.declared_export_kw))),
      steps("declared", (each) => y(declared(-each.declared_import_kw))),
      steps("box-sum", (each) => y(each.boxes_export_kw)),
      steps("box-sum", (each) => y(-each.boxes_import_kw)),
      steps("axis", () => y(0)),
      overlay,
    ];
  };
  return [
    h(
      "div.card-head",
      null,
      legend(
        ["Export", patchOf("export final")],
        ["Import", patchOf("import final")],
        "boxes_export_kw" in intervals[0] && ["Sum of the boxes", strokeOf("box-sum")],
        ["Declared capability", strokeOf("declared")],
        ["Final", patchOf("gate final")],
        ["Provisional", patchOf("gate provisional")],
        ["Stressed", patchOf("stressed")],
        ["Fallback", patchOf("fallback")],
        ["Overridden", patchOf("overridden")],
      ),
      fitter,
    ),
    chart(
      `Limits through the day. Export peaks at ${peak("export")}, and import at ${peak("import")}.`,
      draw,
    ),
  ];
}
