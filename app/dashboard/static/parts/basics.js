// Small pieces that every view uses.

import { choose } from "../core/address.js";
import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";

/** A tone has a shape as well as a colour, and the text says it too. */
export const badge = (tone, text) => h(`span.badge.${tone}`, null, text);

export const button = (label, onclick, props) =>
  h("button", { type: "button", onclick, ...props }, label);

export function card(title, tools, ...content) {
  return h(
    "section.card",
    { key: title, "aria-label": title },
    h("div.card-head", null, h("h2", null, title), tools && h("div.actions", null, tools)),
    content,
  );
}

export const hint = (...text) => h("p.hint", null, text);
export const empty = (text, ...more) => h("div.empty", null, h("p", null, text), more);

/** Headline figures, each `[label, value, note]`. */
export function figures(...items) {
  return h(
    "dl.figures",
    null,
    items.map(([label, value, note]) =>
      h(
        "div",
        null,
        h("dt", null, label),
        h("dd.value", null, value),
        note && h("dd.note", null, note),
      ),
    ),
  );
}

export function facts(...items) {
  return h(
    "dl.facts",
    null,
    items
      .filter(Boolean)
      .map(([label, value]) => h("div", null, h("dt", null, label), h("dd", null, value))),
  );
}

const SEVERITIES = { critical: "Critical", warning: "Warning", ok: "Normal" };
export const severityBadge = (severity) => badge(severity, SEVERITIES[severity]);

const HEADINGS = {
  design_failed: "A design failed. ",
  outdated_design: "Outdated design. ",
  firm_not_met: "Fallbacks don't fit. ",
  fallback_over_limit: "Fallbacks exceed connection limits. ",
};

/** The solver calls the room that it sets aside "firm". In the service, that is for fallbacks. */
const plainly = (message) =>
  message.replace(/\bthe firm (export|import) of\b/, "the fallback $1 of");

/**
 * Alerts, warnings or errors of the service's. Those without a severity take `tone`.
 * One may have an `action`, such as a button.
 */
export function notices(items, zone, tone = "warning") {
  return (
    items.length > 0 &&
    h(
      "ul.notices",
      null,
      items.map(({ severity = tone, code, message, action }) =>
        h(
          `li.notice.${severity}`,
          null,
          h("span.unseen", null, `${SEVERITIES[severity]}: `),
          HEADINGS[code],
          capitalised(plainly(zone ? zone.localise(message) : message)),
          action && [" ", action],
        ),
      ),
    )
  );
}

/** A list that sets one of the address's choices. `options` are `[value, text]`. */
export function choice(label, name, value, options, alsoChange) {
  return h(
    "label.inline",
    null,
    h("span", null, label),
    h(
      "select",
      { value, onchange: ({ target }) => choose({ ...alsoChange, [name]: target.value }) },
      options.map(([each, text]) => h("option", { value: each }, text)),
    ),
  );
}

export function searchBox(label, value, alsoChange) {
  const oninput = ({ target }) => choose({ ...alsoChange, search: target.value });
  return h("input", {
    type: "search",
    "aria-label": label,
    placeholder: label,
    maxlength: 200,
    value: value ?? "",
    oninput,
  });
}

export const filters = (...controls) => h("div.filters", { role: "search" }, controls);

/** For a list that the service filters and pages. */
export function textFilter(label, name, query, placeholder) {
  const oninput = ({ target }) => choose({ [name]: target.value.trim(), cursor: null });
  return h(
    "label.inline",
    null,
    h("span", null, label),
    h("input", { type: "search", placeholder, maxlength: 200, value: query[name] ?? "", oninput }),
  );
}

export const progressBar = (label, done, total) =>
  h("progress", { "aria-label": label, max: total || 1, value: done });
