// What a feeder's overrides and the fleet's share: their table, their form, and confirming.

import { get, getAll, path, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { count, kw, number } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { DAY_MS, HOUR_MS, iso } from "../core/time.js";
import { badge, button, card, empty, facts, hint, progressBar } from "./basics.js";
import { openDialog } from "./dialog.js";
import { field, form, numberField, numbersOf, spanFields, spanOf } from "./forms.js";
import { table } from "./table.js";

const HISTORY_DAYS = 7;
const CAPS = ["export", "import", "generation", "consumption"];
const STAGES = [
  ["fetched", "Fetched"],
  ["responded", "Responded"],
  ["complied", "Complied"],
];

const isOver = ({ lifted_at, end }, now) => lifted_at || Date.parse(end) <= now;

/** Recent overrides. Those that stand have their `progress`. */
export async function loadOverrides(address, now) {
  const from = iso(now - HISTORY_DAYS * DAY_MS);
  const overrides = await getAll(address, { from, include_lifted: true });
  return Promise.all(
    overrides.map(async (each) => ({
      ...each,
      progress: isOver(each, now) ? null : await get(path`/overrides/${each.id}/progress`),
    })),
  );
}

/**
 * `scope` says what differs between the two views: the `address` to post to, a `label` and a `cell`
 * for who is covered, the form's `fields`, `read(values)` for the part of the body that they give,
 * `factsOf(override)` for a confirmation, and whether the form `isOffered`.
 */
export function overrideCards({ overrides, zone, now }, scope) {
  const standing = overrides.filter((each) => !isOver(each, now));
  const past = overrides.filter((each) => isOver(each, now)).reverse();
  function state(override) {
    if (override.lifted_at)
      return [badge("plain", "Lifted"), h("span.sub", null, zone.moment(override.lifted_at))];
    if (isOver(override, now)) return badge("plain", "Ended");
    return Date.parse(override.start) <= now
      ? badge("warning", "In force")
      : badge("plain", "To come");
  }
  const columns = [
    { label: "Reason", cell: ({ reason }) => reason },
    { label: "State", cell: state },
    { label: "When", cell: (override) => zone.span(override) },
    { label: scope.label, cell: scope.cell },
    { label: "Cap on each", cell: capsOf },
  ];
  const actions = [
    { label: "CSIP-AUS devices", cell: progressOf },
    mayAct() && {
      label: "Action",
      cell: (override) =>
        button("Lift", () => confirmLifting(scope, zone, override), {
          "aria-label": `Lift ${override.reason}`,
        }),
    },
  ].filter(Boolean);
  return [
    card(
      "In force or to come",
      null,
      standing.length
        ? table("Overrides", [...columns, ...actions], standing, { stacked: true })
        : empty("No override is in force or to come."),
    ),
    mayAct() && scope.isOffered && overrideForm(scope, zone, now),
    past.length > 0 &&
      card(
        `Lifted or ended, from the last ${HISTORY_DAYS} days`,
        null,
        table("Past overrides", columns, past, { stacked: true }),
      ),
  ];
}

function capsOf(override) {
  const caps = CAPS.filter((name) => Number.isFinite(override[`${name}_kw`])).map(
    (name) => `${kw(override[`${name}_kw`], 2)} ${name}`,
  );
  return [override.disconnect && "Disconnect", ...caps].filter(Boolean).join(", ");
}

function progressOf({ progress }) {
  const { customers, devices, exceeded } = progress;
  return h(
    "div.coverage",
    null,
    devices
      ? STAGES.map(([name, label]) => [
          h("span", null, `${label}: ${number(progress[name], 0)} of ${number(devices, 0)}`),
          progressBar(label, progress[name], devices),
        ])
      : h("span.muted", null, "None"),
    exceeded > 0 && badge("critical", `${number(exceeded, 0)} beyond it`),
    customers > devices &&
      h("span.sub", null, `${count(customers - devices, "other device")} not followed here`),
  );
}

function overrideForm(scope, zone, now) {
  async function review(values, element) {
    const caps = numbersOf(
      values,
      CAPS.map((name) => `${name}_kw`),
    );
    const disconnect = values.disconnect === "yes";
    if (!Object.keys(caps).length && !disconnect)
      throw new Error("Give a cap, or choose to disconnect.");
    const terms = { ...spanOf(values, zone, now), ...caps, disconnect, reason: values.reason };
    const body = { ...terms, ...scope.read(values) };
    async function submit() {
      await request("POST", scope.address, { body });
      element.elements.reason.value = "";
    }
    openDialog(
      { title: "Set this override?", action: "Set override", danger: true, submit },
      summaryOf(
        await scope.factsOf(body),
        zone,
        body,
        "It takes effect at once, in every interval that it touches, even a final one.",
      ),
    );
  }
  return card(
    "Set an override",
    null,
    hint(
      "Caps each customer's flexible power. It never enlarges an envelope, and frees no room for others.",
    ),
    form(
      { name: "override", action: "Review override", submit: review },
      numberField("Export cap (kW)", "export_kw", { help: "Empty leaves export as designed" }),
      numberField("Import cap (kW)", "import_kw", { help: "Empty leaves import as designed" }),
      numberField("Generation cap (kW)", "generation_kw", { help: "Even for the home's own use" }),
      numberField("Consumption cap (kW)", "consumption_kw", { help: "Even from the home's solar" }),
      field("Connection", "disconnect", {
        options: [
          ["no", "Stay connected"],
          ["yes", "Disconnect the devices"],
        ],
      }),
      spanFields(zone, now, now + 2 * HOUR_MS),
      scope.fields,
      field("Reason", "reason", { wide: true, required: true, maxlength: 200 }),
    ),
  );
}

function summaryOf(covered, zone, override, consequence) {
  return h(
    "div.wide",
    null,
    facts(
      ...covered,
      ["Cap on each", capsOf(override)],
      ["When", zone.span(override)],
      ["Reason", override.reason],
    ),
    h("p", null, consequence),
  );
}

async function confirmLifting(scope, zone, override) {
  const submit = () => request("DELETE", scope.address + path`/${override.id}`);
  openDialog(
    { title: "Lift this override?", action: "Lift override", danger: true, submit },
    summaryOf(
      await scope.factsOf(override),
      zone,
      override,
      "These customers return at once to the limits that they would have without it.",
    ),
  );
}
