// A cohort's totals through the day.

import { getAll } from "../core/api.js";
import { SIDES, sum } from "../core/format.js";
import { declaredAt } from "./limits.js";

// A large cohort's day of sets is tens of megabytes. Only their totals are kept, and an interval is
// read again only when its edition changes.
let kept = { address: null, byStart: new Map() };

/** The feeder's `offers`, with the cohort's figures in place of the feeder's. */
export async function loadCohortDay(api, address, offers, { members, declarations }) {
  if (kept.address !== address) kept = { address, byStart: new Map() };
  const { byStart } = kept;
  const overrides = offers.some(({ overridden }) => overridden)
    ? await getAll(`${api}/overrides`, spanOver(offers))
    : [];
  const editionOf = ({ run_id, export_kw, import_kw, overridden }) =>
    `${run_id} ${export_kw} ${import_kw} ${members} ${overridden && overrides.map(({ id }) => id)}`;
  const changed = offers.filter(
    (offer) => offer.run_id && byStart.get(offer.start)?.edition !== editionOf(offer),
  );
  if (changed.length) {
    const [sets, boxes] = await Promise.all(
      ["envelopes", "allocations"].map((list) => getAll(`${address}/${list}`, spanOver(changed))),
    );
    for (const offer of changed) {
      const [set, own] = [sets, boxes].map((all) => all.find(({ start }) => start === offer.start));
      byStart.set(offer.start, { edition: editionOf(offer), ...totalsOf(offer, set, own) });
    }
  }
  const ownDeclarations = declarations.filter(({ id }) => members.includes(id));
  return offers.map((offer) => {
    const declared = [...declaredAt(ownDeclarations, offer.start).values()].filter(
      ({ coordinated }) => coordinated,
    );
    return {
      ...offer,
      ...(offer.run_id ? byStart.get(offer.start) : totalsOf(offer)),
      declared_export_kw: sum(declared, "max_export_kw"),
      declared_import_kw: sum(declared, "max_import_kw"),
    };
  });
}

const spanOver = (intervals) => ({ from: intervals[0].start, to: intervals.at(-1).end });

/** An allocation's boxes are from before overrides, so they are left out where one holds. */
function totalsOf({ overridden }, set, allocation) {
  return Object.fromEntries(
    SIDES.flatMap((side) => [
      [`${side}_kw`, set?.[`${side}_kw`] ?? 0],
      [
        `boxes_${side}_kw`,
        allocation && !overridden ? sum(allocation.customers, `${side}_kw`) : Number.NaN,
      ],
    ]),
  );
}
