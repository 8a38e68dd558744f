// The fallbacks that would fit, where a feeder's designs have no room for the present ones.

import { get, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { count, kw, number, SIDES } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { button, card, hint } from "./basics.js";
import { openDialog } from "./dialog.js";
import { itemLink } from "./feeder-page.js";
import { pagedTable } from "./table.js";

/** Null unless an alert calls for them. */
export function loadFitting({ api, alerts }) {
  const isCalledFor = alerts.some(({ code }) =>
    ["firm_not_met", "fallback_over_limit"].includes(code),
  );
  return isCalledFor ? get(`${api}/fitting-fallbacks`) : null;
}

export function fittingCard(data, query) {
  const { fitting, zone } = data;
  if (!fitting) return null;
  const { customers, unresolved } = fitting;
  return card(
    "Fallbacks that would fit",
    mayAct() && customers.length > 0 && button("Set these fallbacks", () => confirmSetting(data)),
    customers.length > 0 && h("p", null, sentence(fitting)),
    unresolved.length > 0 &&
      h(
        "p",
        null,
        `No fallback was found to fit in ${count(unresolved.length, "interval")}, the first at ${zone.moment(unresolved[0])}. `,
        "Even a fallback of 0 lets a device cover its own home's load, and the network or a connection limit may have no room for that.",
      ),
    !customers.length &&
      !unresolved.length &&
      h(
        "p",
        null,
        "The present fallbacks fit. The alert ends once the intervals that were designed with the old ones have been designed again, or have ended.",
      ),
    hint(
      "A fallback is what a device keeps to at the meter when it loses touch. Designs set room aside for all of them before sharing the rest.",
    ),
    customers.length > 0 && customerList(data, query),
  );
}

function sentence(fitting) {
  const caps = SIDES.filter((side) => fitting[`${side}_kw`] !== null).map(
    (side) => `${kw(fitting[`${side}_kw`], 2)} of ${side}`,
  );
  const lowered = count(fitting.customers.length, "customer");
  return caps.length
    ? [
        "The network has room for fallbacks of up to ",
        h("strong", null, caps.join(" and ")),
        ` for everyone${fitting.unresolved.length ? ", except where none was found" : ""}. That is lower than now for ${lowered}.`,
      ]
    : `Connection limits call for a lower fallback for ${lowered}.`;
}

function customerList({ feeder, fitting, register }, query) {
  const columns = [
    { label: "Customer", cell: ({ id }) => itemLink(feeder, "customers", id) },
    ...SIDES.flatMap((side) => {
      const name = `fallback_${side}_kw`;
      return [
        [`Present ${side} (kW)`, ({ id }) => number(register.get(id)?.[name], 2)],
        [`Fitting ${side} (kW)`, (row) => number(row[name], 2)],
      ].map(([label, cell]) => ({ label, cell, numeric: true }));
    }),
  ];
  return h(
    "details",
    null,
    h("summary", null, "Each customer"),
    pagedTable("Fitting fallbacks", columns, fitting.customers, query, "fallbacks", {
      stacked: true,
    }),
  );
}

function confirmSetting({ api, fitting }) {
  const { customers } = fitting;
  openDialog(
    {
      title: "Lower these fallbacks?",
      action: "Lower fallbacks",
      submit: () => request("PATCH", `${api}/customers`, { body: { customers } }),
    },
    h("p.wide", null, sentence(fitting)),
    h(
      "p.wide",
      null,
      "Each device learns its new fallback when it next fetches an envelope, and keeps the old one until then. They fit the present forecasts, and other days may need less.",
    ),
  );
}
