// Forms that say what went wrong, or what was done, beside their button.

import { redraw, refresh } from "../core/address.js";
import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";

const states = new Map();

export const forgetForms = () => states.clear();

/** `submit(values, element)` may throw, and may return what to show once it is done. */
export function form({ name, action, submit, beside, danger, changed = redraw }, ...fields) {
  const { busy, error, done } = states.get(name) ?? {};
  async function onsubmit(event) {
    event.preventDefault();
    if (states.get(name)?.busy) return;
    const values = Object.fromEntries(new FormData(event.target, event.submitter));
    states.set(name, { busy: true });
    changed();
    try {
      states.set(name, { done: await submit(values, event.target) });
      refresh();
    } catch (failure) {
      states.set(name, { error: failure });
    }
    changed();
  }
  return h(
    "form",
    { key: name, onsubmit },
    h("div.fields", null, fields),
    h("div", { role: "alert" }, error && failureOf(error)),
    h("div", { role: "status" }, done),
    h(
      "div.actions",
      null,
      h(
        danger ? "button.danger" : "button.primary",
        { type: "submit", "aria-disabled": String(Boolean(busy)) },
        busy ? "Working…" : action,
      ),
      beside,
    ),
  );
}

function failureOf({ message, faults = [] }) {
  if (faults.length < 2)
    return h("p.notice.critical", null, faults[0]?.where ? message : capitalised(message));
  return h(
    "div.notice.critical",
    null,
    h("strong", null, "Nothing was changed. Mend these and try again:"),
    h(
      "ul",
      null,
      faults.map((fault) => h("li", null, fault.where && `${fault.where}: `, fault.message)),
    ),
  );
}

/** `initial` is set once, so a poll never overwrites what is being typed. */
export function field(label, name, { initial, help, wide, options, ...attributes } = {}) {
  const id = `field-${attributes.id ?? name}`;
  const props = { ...attributes, id, name, initial, "aria-describedby": help && `${id}-help` };
  return h(
    "div.field",
    { class: wide && "wide" },
    h("label", { for: id }, label),
    options
      ? h(
          "select",
          props,
          options.map(([value, text]) => h("option", { value }, text)),
        )
      : h("input", props),
    help && h("span.hint", { id: `${id}-help` }, help),
  );
}

export const numberField = (label, name, more) =>
  field(label, name, { type: "number", step: "any", min: 0, ...more });

export function spanFields(zone, start, end) {
  return [
    ["From", "start", start],
    ["Until", "end", end],
  ].map(([label, name, time]) =>
    field(label, name, {
      type: "datetime-local",
      required: true,
      initial: zone.wall(time),
      max: "9999-12-31T23:59",
      help: `${zone.name} time`,
    }),
  );
}

export function spanOf(values, zone, now) {
  const [start, end] = [values.start, values.end].map((wall) => zone.instant(wall, now));
  if (end <= start) throw new Error("“Until” must be after “From”.");
  return { start, end };
}

/** The named fields that were filled in, as numbers. */
export const numbersOf = (values, names) =>
  Object.fromEntries(
    names.filter((name) => values[name]).map((name) => [name, Number(values[name])]),
  );

export const success = (...text) => h("p.notice.ok", null, text);
