// Figures and words.

const formats = new Map();

export function number(value, digits = 1) {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    formats.set(digits, new Intl.NumberFormat("en", { ...options, signDisplay: "negative" }));
  }
  return formats.get(digits).format(value).replace("-", "−");
}

export const kw = (value, digits = 1) => `${number(value, digits)} kW`;
export const percent = (share) => (Number.isFinite(share) ? `${number(100 * share, 0)}%` : "–");
export const signed = (value, digits) =>
  (Number(value.toFixed(digits)) > 0 ? "+" : "") + number(value, digits);
export const count = (amount, noun) => `${number(amount, 0)} ${noun}${amount === 1 ? "" : "s"}`;
export const sum = (rows, field) => rows.reduce((total, row) => total + row[field], 0);
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const SIDES = ["export", "import"];
