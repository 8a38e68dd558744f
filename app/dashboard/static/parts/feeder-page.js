// What the views of one feeder share: its record and health, its heading and its tabs.

import { chosenTime, feederAddress } from "../core/address.js";
import { get, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { zoneOf } from "../core/time.js";
import { basesOf } from "../core/volts.js";
import { severityBadge } from "./basics.js";

const TABS = [
  ["", "Envelopes"],
  ["compliance", "Compliance"],
  ["runs", "Runs"],
  ["overrides", "Overrides"],
  ["inputs", "Inputs"],
  ["policy", "Policy"],
];

/** `now` is the service's clock, which the browser's may not match. `bases` are in volts. */
export async function loadFeeder(feederId) {
  const api = path`/feeders/${feederId}`;
  const [feeder, status] = await Promise.all([get(api), get("/status", { feeder: feederId })]);
  const alerts = [...status.alerts, ...status.feeders[0].alerts];
  return {
    api,
    feeder,
    health: status.feeders[0],
    alerts,
    bases: basesOf(feeder.network),
    now: Date.parse(status.time),
    zone: zoneOf(feeder.timezone),
  };
}

/** `subject` names what the view shows, where that is less than the whole tab. */
export function feederPage({ feeder, health, zone }, { tab = "", subject }, ...content) {
  const body = [
    h(
      "nav.crumbs",
      { "aria-label": "Breadcrumbs" },
      h("a", { href: "#/" }, "Fleet"),
      subject && h("a", { href: feederAddress(feeder.id, "", "", chosenTime()) }, feeder.name),
    ),
    h(
      "div.page-head",
      null,
      h(
        "div.actions",
        null,
        h("h1", { tabindex: -1 }, subject ?? feeder.name),
        !subject && severityBadge(health.severity),
      ),
      h("span.muted", null, `Times are in ${zone.name}`),
    ),
    h(
      "nav.tabs",
      { "aria-label": "Feeder" },
      TABS.map(([section, label]) =>
        h(
          "a",
          {
            href: feederAddress(feeder.id, section, "", section ? {} : chosenTime()),
            "aria-current": section === tab && (subject ? "true" : "page"),
          },
          label,
        ),
      ),
    ),
    content,
  ];
  const part = subject ?? TABS.find(([section]) => section === tab)[1];
  return { title: `${part} · ${feeder.name}`, body };
}

export function itemLink(feeder, section, item, text = item) {
  return h("a", { href: feederAddress(feeder.id, section, item, chosenTime()) }, text);
}
