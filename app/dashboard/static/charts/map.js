// The network, with its customers coloured by their limit and what binds them marked.

import { chosenTime, feederAddress } from "../core/address.js";
import { h } from "../core/dom.js";
import { count, kw, number } from "../core/format.js";
import { busOf, networkReason, reasonFor } from "../parts/limits.js";
import { layoutOf } from "./layout.js";
import { legend, points, scale, strokeOf } from "./plot.js";

const SHADES = 5;
const PADDING_PX = 22;

/** The network's limits that hold customers down on one side, the one that holds most first. */
export function bindingLimits(customers, side) {
  const found = new Map();
  for (const { [`${side}_limited_by`]: limit } of customers) {
    if (!limit?.element) continue;
    const { label } = networkReason(limit);
    found.set(label, { ...limit, label, customers: (found.get(label)?.customers ?? 0) + 1 });
  }
  return [...found.values()].sort((a, b) => b.customers - a.customers);
}

export function networkMap({ feeder, geometry, customers }, side, zoom) {
  const { places, schematic } = layoutOf(geometry);
  const binding = bindingLimits(customers, side);
  const byId = new Map(customers.map((customer) => [customer.id, customer]));
  const stepKw = Math.max(...customers.map((customer) => customer[`${side}_kw`]), 0.5) / SHADES;

  function dot(customer, [cx, cy], r) {
    const limitKw = customer[`${side}_kw`];
    const shade =
      limitKw || customer.declared ? Math.min(Math.floor(limitKw / stepKw), SHADES - 1) : "none";
    const onclick = () =>
      location.assign(feederAddress(feeder.id, "customers", customer.id, chosenTime()));
    return h(
      `circle.customer.shade-${shade}`,
      { cx, cy, r: shade === "none" ? 0.7 * r : r, onclick },
      h("title", null, `${customer.id}: ${kw(limitKw, 2)}\n${reasonFor(customer, side).label}`),
    );
  }

  function draw(frameWidth) {
    const { width, height, at, gapPx } = fit(places, schematic, frameWidth, zoom);
    const r = Math.min(
      Math.max(Math.min(Math.sqrt((width * height) / customers.length) / 8, 0.48 * gapPx), 2.5),
      7,
    );
    const trace = (branches) =>
      branches.map(({ from_bus, to_bus }) => `M${points([at(from_bus), at(to_bus)])}`).join("");
    const label = `Map of ${count(customers.length, "customer")} by ${side} limit. The table of customers has the same figures.`;
    return h(
      "div.map",
      { tabindex: 0, role: "group", "aria-label": "Map", class: zoom > 1 && "zoomed" },
      h(
        "svg",
        { width, height, role: "img", "aria-label": label },
        h("path.wire", { d: trace(geometry.branches) }),
        binding
          .filter(({ kind }) => kind === "thermal")
          .map(({ element, label: text }) =>
            h(
              "path.binding.thermal",
              { d: trace(geometry.branches.filter(({ id }) => id === element)) },
              h("title", null, text),
            ),
          ),
        geometry.buses
          .filter((bus) => bus.is_source)
          .map((bus) => source(at(bus.id), `Source: ${bus.id}`)),
        binding
          .filter(({ kind, element }) => kind !== "thermal" && places.has(busOf(element)))
          .map((limit) => triangle(limit.kind, at(busOf(limit.element)), r + 10, limit.label)),
        geometry.buses.map((bus) =>
          bus.customers.map(
            (id, index) =>
              byId.has(id) &&
              dot(byId.get(id), fanned(at(bus.id), index, bus.customers.length, r), r),
          ),
        ),
      ),
    );
  }

  const swatch = (shade) =>
    h(`circle.customer.shade-${shade}`, { cx: 11, cy: 7, r: shade === "none" ? 4 : 6 });
  const shades = Array.from({ length: SHADES }, (_, shade) => [
    `${number(shade * stepKw)}–${kw((shade + 1) * stepKw)}`,
    swatch(shade),
  ]);
  return [
    legend(...shades, ["Nothing declared", swatch("none")]),
    h("div.chart", { draw }),
    legend(
      ["Source", source([11, 7])],
      ["High voltage binds", triangle("over_voltage", [11, 9], 8)],
      ["Low voltage binds", triangle("under_voltage", [11, 5], 8)],
      ["Rating binds", strokeOf("binding thermal")],
    ),
    schematic &&
      h("p.hint", null, "The model has no coordinates, so this is a schematic, not to scale."),
  ];
}

/** On a narrow screen, a schematic runs downwards. */
function fit(places, schematic, frameWidth, zoom) {
  const isTurned = schematic && frameWidth < 480;
  const oriented = (place) => (isTurned ? place.toReversed() : place);
  const all = [...places.values()].map(oriented);
  const [[left, right], [top, bottom]] = [0, 1].map((axis) =>
    all.reduce(
      ([low, high], place) => [Math.min(low, place[axis]), Math.max(high, place[axis])],
      [Infinity, -Infinity],
    ),
  );
  const roomX = frameWidth - 2 - 2 * PADDING_PX;
  const roomY = isTurned ? 560 : 480;
  const units = [roomX / (right - left || 1e-9), roomY / (bottom - top || 1e-9)];
  const [unitX, unitY] = units.map(
    (unit) => zoom * (schematic ? Math.min(unit, 90) : Math.min(...units)),
  );
  const [spanX, spanY] = [unitX * (right - left), unitY * (bottom - top)];
  const [width, height] = [
    Math.max(spanX, roomX) + 2 * PADDING_PX,
    Math.max(spanY, 120) + 2 * PADDING_PX,
  ];
  const x = scale(left, right, (width - spanX) / 2, (width + spanX) / 2);
  const y = scale(top, bottom, (height - spanY) / 2, (height + spanY) / 2);
  const at = (bus) => {
    const [across, down] = oriented(places.get(bus));
    return [x(across), y(down)];
  };
  return { width, height, at, gapPx: schematic ? Math.min(unitX, unitY) : Infinity };
}

/** Customers that share a bus stand in a ring around it. */
function fanned([x, y], index, total, r) {
  const [reach, angle] = [
    total > 1 ? r * Math.max(1.1, Math.min(total / 3, 4)) : 0,
    (2 * Math.PI * index) / total,
  ];
  return [x + reach * Math.cos(angle), y + reach * Math.sin(angle)];
}

const source = ([x, y], text) =>
  h("rect.source", { x: x - 5, y: y - 5, width: 10, height: 10 }, text && h("title", null, text));

function triangle(kind, [x, y], r, text) {
  const up = kind === "over_voltage" ? -r : r;
  const corners = [
    [x, y + up],
    [x + 0.87 * r, y - up / 2],
    [x - 0.87 * r, y - up / 2],
  ];
  return h("polygon.binding", { points: points(corners) }, text && h("title", null, text));
}
