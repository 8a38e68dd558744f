// One override for many feeders, and how far it has got.

import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { fleetPage, loadClock } from "../parts/fleet-page.js";
import { field, listIn } from "../parts/forms.js";
import { loadOverrides, overrideCards } from "../parts/overrides.js";

const MOST_NAMED = 8;

export async function load() {
  const clock = await loadClock();
  return { ...clock, overrides: await loadOverrides("/overrides", clock.now) };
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
    const covered = order.feeders ? [order.feeders] : await feedersWith(order.tags);
    const isForAll = order.whole_fleet ?? !(order.feeders || order.tags);
    return [
      ["Covers", choiceOf({ ...order, whole_fleet: isForAll })],
      ["Feeders", someOf(...covered)],
    ];
  },
};

/** The first few, and how many there are, without reading a whole fleet. */
async function feedersWith(tags = []) {
  const query = new URLSearchParams([...tags.map((tag) => ["tag", tag]), ["limit", MOST_NAMED]]);
  const { feeders, matching } = await request("GET", `/status?${query}`);
  return [feeders.map(({ id }) => id).sort(), matching];
}

function choiceOf({ whole_fleet, tags }) {
  if (whole_fleet) return "The whole fleet";
  return tags ? `Tagged ${tags.join(", ")}` : "Named feeders";
}

function someOf(ids, total = ids.length) {
  const named = ids.slice(0, MOST_NAMED).join(", ") + (total > MOST_NAMED ? "…" : "");
  return count(total, "feeder") + (named && `: ${named}`);
}

export const render = (data) => fleetPage(data, "Emergency backstop", overrideCards(data, SCOPE));
