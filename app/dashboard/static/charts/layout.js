// Where to draw each bus: at the model's coordinates, or else in a single-line diagram.

const LEAST_LOCATED = 0.8;
const layouts = new WeakMap();

/** `places` has `[x, y]` by bus. A `schematic` may be stretched or turned. */
export function layoutOf(geometry) {
  if (!layouts.has(geometry)) {
    const nodes = spanningForest(geometry);
    const located = geometry.buses.filter(({ x, y }) => x !== null && y !== null);
    const isSpread = located.some(({ x, y }) => x !== located[0].x || y !== located[0].y);
    const schematic = !isSpread || located.length < LEAST_LOCATED * geometry.buses.length;
    if (schematic) placeSchematically(nodes);
    else placeByCoordinates(nodes, located[0]);
    layouts.set(geometry, {
      schematic,
      places: new Map(nodes.map((node) => [node.bus.id, node.place])),
    });
  }
  return layouts.get(geometry);
}

/** Parents come before their children, and sources are roots. */
function spanningForest({ buses, branches }) {
  const byId = new Map(buses.map((bus) => [bus.id, { bus, neighbours: [], children: [] }]));
  for (const { from_bus, to_bus } of branches) {
    byId.get(from_bus).neighbours.push(byId.get(to_bus));
    byId.get(to_bus).neighbours.push(byId.get(from_bus));
  }
  const reached = new Set();
  for (const root of [...byId.values()].sort((a, b) => b.bus.is_source - a.bus.is_source)) {
    if (reached.has(root)) continue;
    reached.add(root);
    const queue = [root];
    for (const node of queue) {
      for (const next of node.neighbours) {
        if (reached.has(next)) continue;
        reached.add(next);
        next.parent = node;
        node.children.push(next);
        queue.push(next);
      }
    }
  }
  return [...reached];
}

/** A bus without coordinates is drawn at its neighbour's. */
function placeByCoordinates(nodes, anyLocated) {
  for (const node of nodes.toReversed()) {
    const { x, y } = node.bus;
    node.place =
      x !== null && y !== null ? [x, -y] : node.children.find((child) => child.place)?.place;
  }
  for (const node of nodes) node.place ??= node.parent?.place ?? [anyLocated.x, -anyLocated.y];
}

/** Only sources, forks and customers take room. Runs between them are straight, and spurs fold away. */
function placeSchematically(nodes) {
  for (const node of nodes.toReversed()) {
    node.children = node.children
      .filter((child) => child.weight)
      .sort((a, b) => b.weight - a.weight);
    const own = node.bus.customers.length + node.bus.is_source;
    node.weight = node.children.reduce((total, child) => total + child.weight, own);
    node.stop = own || !node.parent || node.children.length !== 1 ? node : node.children[0].stop;
    node.hops = node.stop === node ? 0 : node.children[0].hops + 1;
  }
  let freeRow = 0;
  for (const root of nodes.filter((node) => !node.parent && node.weight)) {
    const { stops } = arrange(root, 0);
    const rows = stops.map(({ place }) => place[1]);
    const shift = freeRow - Math.min(...rows);
    for (const { place } of stops) place[1] += shift;
    freeRow = Math.max(...rows) + shift + 2;
  }
  for (const node of nodes) {
    const from = node.parent?.place ?? [0, 0];
    const to = node.weight ? node.stop.place : from;
    node.place ??= from.map((start, axis) => start + (to[axis] - start) / (node.hops + 1));
  }
}

/** The busiest path runs along row 0. Its branches, the furthest first, take the nearest free rows. */
function arrange(first, column) {
  const trunk = [first];
  while (trunk.at(-1).children.length) trunk.push(trunk.at(-1).children[0].stop);
  const stops = [...trunk];
  const taken = new Map(); // by column: how far the drawing reaches above row 0, and below it
  trunk.forEach((node, index) => {
    node.place = [column + index, 0];
    taken.set(column + index, [0, 0]);
  });
  for (const node of trunk.toReversed()) {
    for (const child of node.children.slice(1)) {
      const branch = arrange(child.stop, node.place[0]);
      const [above, below] = [0, 1].map(
        (side) =>
          1 +
          Math.max(
            ...[...branch.taken].map(
              ([at, reach]) => (taken.get(at)?.[side] ?? 0) + reach[1 - side],
            ),
          ),
      );
      const row = above < below || (above === below && node.place[0] % 2) ? -above : below;
      for (const stop of branch.stops) stop.place[1] += row;
      stops.push(...branch.stops);
      for (const [at, [up, down]] of branch.taken) {
        const [top, bottom] = taken.get(at) ?? [0, 0];
        taken.set(at, [Math.max(top, up - row), Math.max(bottom, down + row)]);
      }
    }
  }
  return { stops, taken };
}
