// A feeder's settings in a DSO's words, and the fields that edit them.
// A setting has its `name` and the `part` of the feeder that holds it. `tighter` is the way that
// can withdraw published designs.

import { redraw } from "../core/address.js";
import { h } from "../core/dom.js";
import { inVolts, onlyBase } from "../core/volts.js";
import { field, listIn, numberField } from "./forms.js";

const minutes = (each) => [each, each === 1 ? "1 minute" : `${each} minutes`];
const within = (part, settings) =>
  Object.entries(settings).map(([name, setting]) => ({ part, name, ...setting }));
const fairness = (side) => ({
  max: 1,
  help: `0 shares ${side} strictly by each customer's weight. 1 lets it go wherever the network carries most. At 0.35, each is sure of 65% of its share.`,
});

export const SETTING_GROUPS = {
  Limits: within("policy", {
    v_min_pu: {
      label: "Lowest voltage (pu)",
      min: 0.5,
      max: 1.5,
      tighter: +1,
      help: "No customer's voltage may fall below this, whatever is done inside the envelopes.",
    },
    v_max_pu: {
      label: "Highest voltage (pu)",
      min: 0.5,
      max: 1.5,
      tighter: -1,
      help: "No customer's voltage may rise above this. It is what most often limits export.",
    },
    gamma: {
      label: "Forecast errors (gamma)",
      tighter: +1,
      help: "How many of the posted forecast errors may be at their worst at once. 0 allows for none. More is safer, and leaves less to offer.",
    },
    reserved_power_factor: {
      label: "Reserved power factor",
      min: 0.5,
      max: 1,
      help: "The kW limits hold at any power factor down to this. Below 1 costs kW.",
    },
    line_facets: {
      label: "Sides of a rating's polygon",
      min: 4,
      max: 64,
      step: 1,
      help: "A polygon stands in for each line's and transformer's rating. More sides use more of the rating, and take longer.",
    },
  }),
  "Sharing the room": within("policy", {
    sigma_export: { label: "Export fairness (sigma)", ...fairness("export") },
    sigma_import: { label: "Import fairness (sigma)", ...fairness("import") },
    objective: {
      label: "Designs aim to widen",
      options: [
        ["two_sided", "Export and import each"],
        ["volume", "Only their sum"],
      ],
      help: "With only their sum, a customer may get much of one and none of the other.",
    },
    export_priority: {
      label: "Priority of export",
      max: 1,
      help: "Where both count, and compete for room. 0.5 treats them alike, and more favours export.",
    },
    sharing: {
      label: "Room beyond fair shares goes to",
      options: [
        ["by_rights", "Everyone"],
        ["by_use", "Those who will use it"],
      ],
      help: "Who will use it is learnt from meter readings, with automatic forecasts on.",
    },
    max_catch_up: {
      label: "Catch-up for curtailed homes",
      min: 1,
      max: 100,
      help: "When sharing by use, a kWh of the most curtailed home counts for at most this many of another's. 1 gives no catch-up.",
    },
    lift: {
      label: "Spare margin goes to",
      options: [
        ["cohort_first", "Cohorts first"],
        ["proportional", "Everyone in proportion"],
      ],
      help: "What is left once the kW limits are set. It widens the sets for reactive power.",
    },
  }),
  "Solar under one sky": within("policy", {
    solar_spread: {
      label: "Spread between roofs",
      max: 1,
      help: "At 1, limits hold whatever the roofs do. At 0.4 they are higher, but hold only while solar-only roofs give at least 60% of what the sunniest does for its size.",
    },
    solar_dropouts: {
      label: "Roofs that may drop out",
      step: 1,
      help: "With a spread below 1, this many roofs may be shaded, tripped or off.",
    },
  }),
  Schedule: within("schedule", {
    interval_minutes: {
      label: "Interval",
      options: [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60].map(minutes),
      help: "How long each envelope lasts. It can change only while there is no forecast ahead.",
    },
    horizon_hours: {
      label: "Horizon (hours)",
      min: 1,
      max: 168,
      step: 1,
      help: "How far ahead envelopes are designed.",
    },
    gate_closure_minutes: {
      label: "Gate closure (minutes)",
      max: 10_080,
      step: 1,
      help: "An envelope becomes final this long before it starts. Devices must fetch it in that time.",
    },
    automatic: {
      label: "Design",
      options: [
        [true, "Automatically"],
        [false, "Only on request"],
      ],
      help: "On request, customers go to their fallbacks when the last design runs out.",
    },
  }),
  "Name and tags": within(null, {
    name: { label: "Name", type: "text", maxlength: 200, help: "For people. Its id stays." },
    timezone: {
      label: "Time zone",
      type: "text",
      list: "zones",
      help: "For the times shown here, and for files whose times have no zone.",
    },
    tags: {
      label: "Tags",
      type: "list",
      help: "One on each line. They choose feeders for the emergency backstop, and decide which people may act here.",
    },
  }),
};

export const SETTINGS = Object.values(SETTING_GROUPS).flat();

/** Those that the what-if form offers, and that its result is compared by. */
export const WHAT_IF_SETTINGS = [
  "v_min_pu",
  "v_max_pu",
  "sigma_export",
  "sigma_import",
  "gamma",
  "reserved_power_factor",
].map((name) => SETTINGS.find((setting) => setting.name === name));

export const storedValue = (feeder, { part, name }) => (part ? feeder[part] : feeder)[name];

const isVoltage = ({ name }) => name.endsWith("_pu");

function valueIn(text, { type, options }) {
  if (options) return options.find(([value]) => String(value) === text)[0];
  if (type === "list") return listIn(text, "\n");
  return type === "text" ? text.trim() : Number(text);
}

export function inWords(value, setting, bases) {
  if (setting.options) return setting.options.find(([each]) => each === value)[1];
  if (setting.type === "list") return value.join(", ") || "None";
  return isVoltage(setting) && bases.length ? `${value} (${inVolts(value, bases)})` : `${value}`;
}

/** What was typed into the `draft` and differs from the feeder, each with its `before` and `after`. */
export function changesIn(draft, feeder) {
  return SETTINGS.filter(({ name }) => draft.has(name))
    .map((setting) => ({
      ...setting,
      before: storedValue(feeder, setting),
      after: valueIn(draft.get(setting.name), setting),
    }))
    .filter(({ before, after }) => JSON.stringify(before) !== JSON.stringify(after));
}

/** As the body of a request to change a feeder. */
export function bodyOf(changes) {
  const body = {};
  for (const { part, name, after } of changes)
    Object.assign(body, part ? { [part]: { ...body[part], [name]: after } } : { [name]: after });
  return body;
}

/** A field follows the feeder until it is typed in, so that it can't undo another person's change. */
export function settingField(setting, feeder, draft, bases) {
  const { label, name, part: _part, tighter: _tighter, type, ...more } = setting;
  const value = draft.get(name) ?? [storedValue(feeder, setting)].flat().join("\n");
  const note = (text) => {
    draft.set(name, text);
    redraw();
  };
  const props = { ...more, value, oninput: ({ target }) => note(target.value) };
  if (type === "list") return field(label, name, { ...props, rows: 2 });
  if (type || more.options) return field(label, name, { ...props, required: true });
  const beside = isVoltage(setting) && voltsBeside(label, value, bases, note);
  return numberField(label, name, { ...props, required: true, beside });
}

/** The same limit in volts. With a single base, it can be typed that way too. */
function voltsBeside(label, pu, bases, note) {
  const base = onlyBase(bases);
  if (!base) return bases.length > 0 && h("span.muted", null, inVolts(Number(pu), bases));
  const rounded = (value, digits) => String(Number(value.toFixed(digits)));
  return [
    h("span.muted", { "aria-hidden": "true" }, "="),
    h("input", {
      type: "number",
      step: "any",
      "aria-label": label.replace("(pu)", "(V)"),
      value: pu && rounded(pu * base, 1),
      oninput: ({ target }) => note(target.value && rounded(target.value / base, 5)),
    }),
    h("span.muted", { "aria-hidden": "true" }, "V"),
  ];
}

export const zoneList = () =>
  h(
    "datalist",
    { id: "zones" },
    Intl.supportedValuesOf("timeZone").map((value) => h("option", { value })),
  );
