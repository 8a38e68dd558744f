// Choosing a day, and an interval in it.

import { choose } from "../core/address.js";
import { ApiError } from "../core/api.js";
import { h } from "../core/dom.js";
import { addDays, DAY_MS, isDay, iso } from "../core/time.js";
import { badge, button } from "./basics.js";

/** The next 24 hours, unless the address names a day, or a time outside them. */
export function dayWindow({ feeder, zone, now }, query) {
  const at = query.at ? Date.parse(query.at) : null;
  if (Number.isNaN(at) || (query.day && !isDay(query.day))) {
    throw new ApiError(404, "The address has a day or a time that can't be read.");
  }
  const intervalMs = feeder.schedule.interval_minutes * 60_000;
  const present = now - (now % intervalMs);
  const isOutside = at !== null && (at < present || at >= present + DAY_MS);
  const day = query.day ?? (isOutside ? zone.day(at) : null);
  const [from, to] = day
    ? [day, addDays(day, 1)].map((each) => zone.startOfDay(each))
    : [present, present + DAY_MS];
  return { day, at: at ?? now, span: { from: iso(from), to: iso(to) } };
}

export const holds = ({ start, end }, time) => Date.parse(start) <= time && time < Date.parse(end);
export const intervalAt = (intervals, time) =>
  intervals.find((each) => holds(each, time)) ?? intervals[0];

/** What sets an interval apart, as `[name, tone, label]`. An offer and an envelope both fit. */
export function statesOf({ provisional, status, run_id, overridden, source, one_sky }) {
  return [
    provisional ? ["provisional", "plain", "Provisional"] : ["final", "ok", "Final"],
    status === "stressed" && ["stressed", "critical", "Stressed"],
    one_sky && ["one-sky", "plain", "One sky"],
    !run_id && ["fallback", "warning", "Fallback"],
    (overridden || source === "override") && ["overridden", "warning", "Overridden"],
  ].filter(Boolean);
}

export const stateBadges = (interval) =>
  h(
    "span.badges",
    null,
    statesOf(interval).map(([, tone, label]) => badge(tone, label)),
  );

const go = (day) => choose({ day, at: null });

export const dayPicker = (data) => [
  button("Next 24 hours", () => go(null), { "aria-pressed": String(!data.day) }),
  dayStepper(data),
];

export function dayStepper({ zone, now, day }) {
  const shown = day ?? zone.day(now);
  return h(
    "span.joined",
    null,
    button("‹", () => go(addDays(shown, -1)), { "aria-label": "Previous day" }),
    h("input", {
      type: "date",
      "aria-label": "Day",
      value: shown,
      min: "2000-01-01",
      max: "2199-12-31",
      onchange: ({ target }) => target.value && target.validity.valid && go(target.value),
    }),
    button("›", () => go(addDays(shown, 1)), { "aria-label": "Next day" }),
  );
}

export function intervalSlider({ zone, now, intervals, interval }) {
  const label = zone.span(interval);
  const oninput = ({ target }) => choose({ at: intervals[target.valueAsNumber].start });
  return h(
    "div.slider",
    null,
    h("input", {
      type: "range",
      min: 0,
      max: intervals.length - 1,
      value: intervals.indexOf(interval),
      "aria-label": "Interval",
      "aria-valuetext": label,
      oninput,
    }),
    h(
      "div.actions",
      null,
      h("strong.interval", null, label),
      holds(interval, now) && badge("plain", "Now"),
      stateBadges(interval),
    ),
  );
}
