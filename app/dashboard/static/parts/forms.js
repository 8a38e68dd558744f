// Forms that say what went wrong, at the field and beside their button, or what was done.

import { redraw, refresh } from "../core/address.js";
import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";

const states = new Map();
const drafts = new Map();

export function forgetForms() {
  states.clear();
  drafts.clear();
}

/** What has been typed into a form, by field, for one that must know what was touched. */
export function draftOf(name) {
  if (!drafts.has(name)) drafts.set(name, new Map());
  return drafts.get(name);
}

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
    event.target.querySelector("[aria-invalid]")?.focus();
  }
  const faults = (error?.faults ?? []).map((fault) => placed(fault, fieldsIn(fields)));
  return h(
    "form",
    { key: name, onsubmit },
    h("div.fields", null, withFaults(fields, faults)),
    h(
      "div.form-foot",
      null,
      h("div", { role: "alert" }, error && failureOf(error.message, faults)),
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
    ),
  );
}

const fieldsIn = (nodes) =>
  nodes.flat(Infinity).flatMap((node) => node?.field ?? fieldsIn(node?.children ?? []));

/** A fault of the API's, with the `field` that it is about and with labels for fields' names. */
function placed(fault, fields) {
  const steps = fault.where.split(/[.[]/);
  const field = fields.find(
    ({ name }) =>
      steps.slice(0, 2).includes(name) ||
      (name.includes("_") && fault.message.startsWith(`${name} `)),
  );
  if (!field) return fault;
  const labelled = (word) => fields.find(({ name }) => name === word)?.label.toLowerCase() ?? word;
  const message = fault.message.replace(/\w+_\w+/g, labelled);
  return message.startsWith(field.label.toLowerCase())
    ? { field, message: capitalised(message) }
    : { field, message, where: field.label };
}

function withFaults(node, faults) {
  if (Array.isArray(node)) return node.map((each) => withFaults(each, faults));
  if (!node?.children) return node;
  const fault = node.field && faults.find(({ field }) => field === node.field);
  return fault
    ? field(node.field.label, node.field.name, { ...node.field.terms, fault: fault.message })
    : { ...node, children: withFaults(node.children, faults) };
}

function failureOf(message, faults) {
  if (faults.length < 2 && !faults[0]?.field)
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

/** `initial` is set once, so a poll never overwrites what is being typed. `rows` makes a textarea. */
export function field(label, name, terms = {}) {
  const { key, initial, help, wide, options, beside, fault, ...attributes } = terms;
  const id = `field-${attributes.id ?? name}`;
  const props = {
    ...attributes,
    id,
    name,
    initial,
    "aria-invalid": fault && "true",
    "aria-describedby":
      [fault && `${id}-fault`, help && `${id}-help`].filter(Boolean).join(" ") || null,
  };
  const control = options
    ? h(
        "select",
        props,
        options.map(([value, text]) => h("option", { value: String(value) }, text)),
      )
    : h(attributes.rows ? "textarea" : "input", props);
  const node = h(
    "div.field",
    { key, class: wide && "wide" },
    h("label", { for: id }, label),
    beside ? h("div.paired", null, control, beside) : control,
    fault && h("span.fault", { id: `${id}-fault` }, capitalised(fault)),
    help && h("span.hint", { id: `${id}-help` }, help),
  );
  return { ...node, field: { label, name, terms } };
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

export const listIn = (text, separator = ",") =>
  text
    .split(separator)
    .map((entry) => entry.trim())
    .filter(Boolean);

export const success = (...text) => h("p.notice.ok", null, text);
