// What the views that span the whole fleet share: a clock and a heading.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { zoneOf } from "../core/time.js";

/** `now` is the service's clock, and `zone` is the first feeder's. */
export async function loadClock() {
  const [status, first] = await Promise.all(
    ["/status", "/feeders"].map((address) => get(address, { limit: 1 })),
  );
  return { now: Date.parse(status.time), zone: zoneOf(first.items[0]?.timezone ?? "UTC") };
}

export function fleetPage({ zone }, title, ...content) {
  const head = h(
    "div.page-head",
    null,
    h("h1", { tabindex: -1 }, title),
    h("span.muted", null, `Times are in ${zone.name}`),
  );
  return { title, body: [head, content] };
}
