// What customers declared, and what holds their limits down, in words.

import { getAll } from "../core/api.js";
import { kw } from "../core/format.js";

/** The register, and the declarations over a span. */
export async function loadCustomers(api, span) {
  const [records, declarations] = await Promise.all([
    getAll(`${api}/customers`),
    getAll(`${api}/capabilities`, span),
  ]);
  return { register: new Map(records.map((record) => [record.id, record])), declarations };
}

export function declaredAt(declarations, start) {
  const time = Date.parse(start);
  const inForce = declarations.filter(
    ({ valid_from, valid_until }) =>
      (!valid_from || Date.parse(valid_from) <= time) &&
      (!valid_until || time < Date.parse(valid_until)),
  );
  return new Map(inForce.map((each) => [each.id, each]));
}

/** Envelopes, each with its customer's `record` and the capability that it `declared`. */
export function withCustomers(envelopes, { register, declarations }) {
  const declared = declaredAt(declarations, envelopes[0]?.start);
  return envelopes.map((each) => ({
    ...each,
    record: register.get(each.id),
    declared: declared.get(each.id),
  }));
}

/** A node is named `bus.phase` or `bus.phase-phase`, and a branch `kind.name`. */
export const busOf = (node) => node.replace(/\.\d+(-\d+)?$/, "");

function placeOf({ kind, element }) {
  if (kind === "thermal") return element.replace(".", " ");
  const phase = element.match(/\.(\d+(-\d+)?)$/);
  return `bus ${busOf(element)}${phase ? `, phase ${phase[1]}` : ""}`;
}

/** For a limit of the network's: a `label` for tables, and a `clause` for sentences. */
export function networkReason(limit) {
  const place = placeOf(limit);
  if (limit.kind === "thermal")
    return { label: `Rating of ${place}`, clause: `to keep ${place} within its rating` };
  return limit.kind === "over_voltage"
    ? {
        label: `High voltage at ${place}`,
        clause: `to keep the voltage from rising too high at ${place}`,
      }
    : {
        label: `Low voltage at ${place}`,
        clause: `to keep the voltage from falling too low at ${place}`,
      };
}

export function reasonFor(customer, side) {
  const limit = customer[`${side}_limited_by`];
  if (!limit) return { label: "Fallback", clause: "as no design covers it" };
  if (limit.element) return networkReason(limit);
  if (limit.kind === "override") return { label: "Override", clause: "by an operator's override" };
  if (limit.kind === "allocation")
    return { label: "Allocation", clause: "by its aggregator's allocation" };
  if (limit.kind === "no_supply")
    return { label: "No supply", clause: "as the model gives it no supply" };
  if (!customer.declared)
    return { label: "Nothing declared", clause: "as it has declared no capability" };
  const agreedKw = customer.record?.[`${side}_limit_kw`] ?? Infinity;
  return agreedKw < customer.declared[`max_${side}_kw`] && customer[`${side}_kw`] > agreedKw - 0.01
    ? { label: "Connection limit", clause: "by its connection agreement" }
    : { label: "Own capability", clause: "only by what its devices can do" };
}

export function limitSentence(customer) {
  if (!customer.run_id) {
    return `No design covers this interval, so ${customer.id} is on its fallback: ${kw(customer.site_export_kw, 2)} of export and ${kw(customer.site_import_kw, 2)} of import at the meter.`;
  }
  const held = (side) => `${kw(customer[`${side}_kw`], 2)} ${reasonFor(customer, side).clause}`;
  return `Export is held to ${held("export")}; import is held to ${held("import")}.`;
}
