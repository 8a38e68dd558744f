// What charts share: scales, axes and legends.

import { h } from "../core/dom.js";
import { number } from "../core/format.js";

export const MARGIN = { left: 48, right: 12, top: 22, bottom: 26 };

export const scale = (low, high, from, to) => (value) =>
  from + ((value - low) / (high - low || 1)) * (to - from);
export const points = (list) => list.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" ");

/** A range that holds the values with a little room, and round ticks inside it. */
export function axisOver(values, tickCount, leastSpan = 1) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const room = Math.max(0.07 * (most - least), (leastSpan - (most - least)) / 2);
  const [low, high] = [least - room, most + room];
  const rough = (high - low) / tickCount;
  const magnitude = 10 ** Math.floor(Math.log10(rough));
  const step = magnitude * [1, 2, 5, 10].find((multiple) => multiple * magnitude >= 0.8 * rough);
  const ticks = [];
  for (let index = Math.ceil(low / step); index * step <= high; index++) ticks.push(index * step);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return { low, high, ticks, text: (tick) => number(tick, digits) };
}

export function rowsOf(axis, y, width, text = axis.text) {
  return axis.ticks.map((tick) => [
    h("line.grid", { x1: MARGIN.left, x2: width - MARGIN.right, y1: y(tick), y2: y(tick) }),
    h("text", { x: MARGIN.left - 6, y: y(tick) + 4, "text-anchor": "end" }, text(tick)),
  ]);
}

/** `draw(width)` gives `[height, ...shapes]`. The label stands in for them with a screen reader. */
export function chart(label, draw) {
  return h("div.chart", {
    draw(width) {
      const [height, ...shapes] = draw(width);
      return h("svg", { width, height, role: "img", "aria-label": label }, shapes);
    },
  });
}

/** Each entry is `[text, shape]`, with the shape drawn in 22 by 14 pixels. */
export function legend(...entries) {
  return h(
    "ul.legend",
    null,
    entries
      .filter(Boolean)
      .map(([text, shape]) =>
        h("li", null, h("svg", { width: 22, height: 14, "aria-hidden": "true" }, shape), text),
      ),
  );
}

export const patchOf = (style) =>
  h("rect", { class: style, x: 1, y: 1, width: 20, height: 12, rx: 2 });
export const strokeOf = (style) => h("line", { class: style, x1: 1, x2: 21, y1: 7, y2: 7 });
