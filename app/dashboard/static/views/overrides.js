// Caps that an operator lays over one feeder's designs.

import { h } from "../core/dom.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { field, listIn } from "../parts/forms.js";
import { loadOverrides, overrideCards } from "../parts/overrides.js";

export async function load({ feederId }) {
  const context = await loadFeeder(feederId);
  return { ...context, overrides: await loadOverrides(`${context.api}/overrides`, context.now) };
}

const whoOf = ({ customers }) => customers?.join(", ") ?? "Every customer";

export function render(data) {
  const scope = {
    address: `${data.api}/overrides`,
    isOffered: data.feeder.network.in_use,
    label: "Customers",
    cell: (override) => [
      whoOf(override),
      override.fleet_override_id &&
        h("span.sub", null, "Part of a ", h("a", { href: "#/backstop" }, "backstop")),
    ],
    fields: field("Customers", "customers", {
      wide: true,
      help: "Ids with commas between. Empty means the whole feeder",
    }),
    read({ customers }) {
      const named = listIn(customers);
      return { customers: named.length ? named : null };
    },
    factsOf: (override) => [
      ["Feeder", data.feeder.name],
      ["Customers", whoOf(override)],
    ],
  };
  return feederPage(data, { tab: "overrides" }, overrideCards(data, scope));
}
