// How runs are put into words.

import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";
import { badge, progressBar } from "./basics.js";

const TONES = {
  queued: "plain",
  running: "plain",
  succeeded: "ok",
  failed: "critical",
  cancelled: "warning",
};

export const isUnfinished = ({ status }) => status === "queued" || status === "running";
export const statusBadge = ({ status }) => badge(TONES[status], capitalised(status));
export const kindOf = ({ publish, automatic }) =>
  !publish ? "What-if" : automatic ? "Scheduled run" : "Manual run";

export function progressOf({ progress: { total, succeeded, failed, cancelled } }) {
  const troubles = [failed && `, ${failed} failed`, cancelled && `, ${cancelled} cancelled`]
    .filter(Boolean)
    .join("");
  return h(
    "div.coverage",
    null,
    `${succeeded} of ${total} designed${troubles}`,
    progressBar("Intervals finished", succeeded + failed + cancelled, total),
  );
}

/** Each reason once, with the first interval that has it. `noticesOf` picks them from an interval. */
export function reasonsIn({ intervals }, noticesOf) {
  const starts = new Map();
  for (const interval of intervals) {
    for (const { message } of noticesOf(interval))
      starts.set(message, [...(starts.get(message) ?? []), interval.start]);
  }
  return [...starts].map(([message, [first, ...rest]]) => ({
    message: `${first}${rest.length ? ` and ${rest.length} more` : ""}: ${message}`,
  }));
}

export const failuresIn = (run) => reasonsIn(run, ({ error }) => (error ? [error] : []));
