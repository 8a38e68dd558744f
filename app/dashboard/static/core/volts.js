// Per-unit voltages in volts, phase to neutral.

import { number } from "./format.js";

/** The volts that are 1 pu: one figure, one for each level that has customers, or none if unknown. */
export function basesOf({ settings, report }) {
  if (settings?.nominal_voltage_v) return [settings.nominal_voltage_v];
  const levels = (report?.voltage_levels ?? []).filter(({ customers }) => customers);
  return report?.customer_bases_v ?? levels.map(({ base_v }) => base_v);
}

/** For a column or an axis, which can have only one base. */
export const onlyBase = (bases) => (bases.length === 1 ? bases[0] : null);

export const inVolts = (pu, bases) => bases.map((base) => `${number(pu * base)} V`).join(" or ");

export const puAndVolts = (pu, bases) =>
  `${number(pu, 3)} pu${bases.length ? ` (${inVolts(pu, bases)})` : ""}`;
