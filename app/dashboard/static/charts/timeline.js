// The time axis of a chart through the day. A click chooses an interval, as the slider does.

import { choose } from "../core/address.js";
import { h } from "../core/dom.js";
import { DAY_MS, HOUR_MS } from "../core/time.js";
import { MARGIN, points, scale } from "./plot.js";

export function timeline({ intervals, interval, zone }, width, height, describe) {
  const [first, last] = [intervals[0].start, intervals.at(-1).end].map(Date.parse);
  const x = scale(first, last, MARGIN.left, width - MARGIN.right);
  const edges = ({ start, end }) => [x(Date.parse(start)), x(Date.parse(end))];
  const bottom = height - MARGIN.bottom;

  function column(each, style, top = MARGIN.top, end = bottom, props = {}, ...children) {
    const [left, right] = edges(each);
    return h(
      "rect",
      {
        class: style,
        x: left,
        width: right - left,
        y: top,
        height: Math.max(end - top, 0),
        ...props,
      },
      children,
    );
  }

  /** A level for each interval, broken where `level` gives none. */
  function steps(style, level) {
    const runs = [[]];
    for (const each of intervals) {
      const y = level(each);
      if (Number.isFinite(y)) runs.at(-1).push(...edges(each).map((edge) => [edge, y]));
      else runs.push([]);
    }
    return runs
      .filter((run) => run.length)
      .map((run) => h("polyline", { class: style, points: points(run) }));
  }

  const days = Math.max(Math.round((last - first) / DAY_MS), 1);
  const everyHours = days * (width > 900 ? 2 : width > 480 ? 4 : 6);
  const labels = [];
  for (let time = first - (first % (HOUR_MS / 4)); time <= last; time += HOUR_MS / 4) {
    const clock = zone.clock(time);
    const fits = time >= first && x(time) < width - 20;
    if (!fits || !clock.endsWith(":00") || Number.parseInt(clock, 10) % everyHours) continue;
    labels.push(
      h("line.axis", { x1: x(time), x2: x(time), y1: bottom, y2: bottom + 4 }),
      h(
        "text",
        { x: x(time), y: height - 8, "text-anchor": "middle" },
        clock === "00:00" ? zone.date(time).split(" ").slice(0, 2).join(" ") : clock,
      ),
    );
  }
  const overlay = [
    labels,
    column(interval, "chosen"),
    intervals.map((each) =>
      column(
        each,
        "target",
        MARGIN.top,
        bottom,
        { onclick: () => choose({ at: each.start }) },
        h("title", null, `${zone.span(each)}\n${describe(each)}`),
      ),
    ),
  ];
  const middle = (each) => (edges(each)[0] + edges(each)[1]) / 2;
  return { column, steps, overlay, bottom, middle };
}
