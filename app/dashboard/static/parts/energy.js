// The energy that was offered and used, for a feeder or one customer.

import { getFixed } from "../core/api.js";
import { capitalised, number, percent, SIDES } from "../core/format.js";
import { card, hint } from "./basics.js";
import { numberColumn, table } from "./table.js";

const READ_AGAIN_MS = 60_000;

/** The chosen day so far, or else the last 24 hours. Null for a day that is still to come. */
export function loadEnergy({ api, now }, { day, span }, customer) {
  if (day && Date.parse(span.from) > now) return null;
  const minute = now - (now % READ_AGAIN_MS);
  const to = new Date(Math.min(Date.parse(span.to), minute + READ_AGAIN_MS)).toISOString();
  const query = { ...(day && { from: span.from, to }), customer };
  return getFixed(`${api}/energy`, query, String(minute));
}

export function energyCard({ energy, day }) {
  if (!energy) return null;
  const rows = SIDES.map((side) => ({ side, ...energy[`${side}s`] }));
  const isOne = energy.customers.length === 1;
  const atLimit = ({ at_limit_h, metered_h }) =>
    metered_h
      ? percent(at_limit_h / metered_h) + (isOne ? `, ${number(at_limit_h)} h` : "")
      : "No readings";
  const columns = [
    { label: "At the meter", cell: ({ side }) => capitalised(side) },
    numberColumn("Offered (kWh)", "offered_kwh", 1),
    numberColumn("Used (kWh)", "used_kwh", 1),
    { label: "Time at the limit", numeric: true, cell: atLimit },
  ];
  return card(
    day ? "Energy on this day" : "Energy in the last 24 hours",
    null,
    table("Energy", columns, rows),
    hint("Only customers with a device that can go that way count. Use is known from readings."),
  );
}
