// One override for many feeders, and how far it has got.

import { get, getAll } from "../core/api.js";
import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { zoneOf } from "../core/time.js";
import { field, listIn } from "../parts/forms.js";
import { loadOverrides, overrideCards } from "../parts/overrides.js";

const MOST_NAMED = 8;

export async function load() {
  const [status, first] = await Promise.all(
    ["/status", "/feeders"].map((address) => get(address, { limit: 1 })),
  );
  const now = Date.parse(status.time);
  const zone = zoneOf(first.items[0]?.timezone ?? "UTC");
  return { now, zone, overrides: await loadOverrides("/overrides", now) };
}

const SCOPE = {
  address: "/overrides",
  isOffered: true,
  label: "Feeders",
  cell: (order) => [someOf(order.feeders), h("span.sub", null, choiceOf(order))],
  fields: [
    field("Cover", "cover", {
      options: [
        ["tags", "Feeders with these tags"],
        ["feeders", "These feeders"],
        ["all", "The whole fleet"],
      ],
    }),
    field("Tags or feeders", "names", { wide: true, help: "With commas between" }),
  ],
  // An empty field must never be taken for the whole fleet.
  read({ cover, names }) {
    const named = listIn(names);
    if (cover === "all" && named.length) throw new Error("For the whole fleet, name nothing.");
    if (cover !== "all" && !named.length) throw new Error(`Name the ${cover} to cover.`);
    return cover === "all" ? {} : { [cover]: named };
  },
  async factsOf(order) {
    const feeders = order.feeders ?? (await feedersWith(order.tags));
    const isForAll = order.whole_fleet ?? !(order.feeders || order.tags);
    return [
      ["Covers", choiceOf({ ...order, whole_fleet: isForAll })],
      ["Feeders", someOf(feeders)],
    ];
  },
};

async function feedersWith(tags) {
  const wanted = tags?.map((tag) => tag.toLowerCase());
  return (await getAll("/feeders"))
    .filter((feeder) => !wanted || feeder.tags.some((tag) => wanted.includes(tag.toLowerCase())))
    .map((feeder) => feeder.id);
}

function choiceOf({ whole_fleet, tags }) {
  if (whole_fleet) return "The whole fleet";
  return tags ? `Tagged ${tags.join(", ")}` : "Named feeders";
}

function someOf(ids) {
  const named = ids.slice(0, MOST_NAMED).join(", ") + (ids.length > MOST_NAMED ? "…" : "");
  return count(ids.length, "feeder") + (named && `: ${named}`);
}

export function render(data) {
  const body = [
    h("nav.crumbs", { "aria-label": "Breadcrumbs" }, h("a", { href: "#/" }, "Fleet")),
    h(
      "div.page-head",
      null,
      h("h1", { tabindex: -1 }, "Emergency backstop"),
      h("span.muted", null, `Times are in ${data.zone.name}`),
    ),
    overrideCards(data, SCOPE),
  ];
  return { title: "Emergency backstop", body };
}
