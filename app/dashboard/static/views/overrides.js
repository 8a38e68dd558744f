// Caps that an operator lays over designs. Setting or lifting one is confirmed first.

import { getAll, path, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { kw, SIDES } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { DAY_MS, HOUR_MS, iso } from "../core/time.js";
import { badge, button, card, empty, facts, hint } from "../parts/basics.js";
import { openDialog } from "../parts/dialog.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { field, form, numberField, numbersOf, spanFields, spanOf } from "../parts/forms.js";
import { table } from "../parts/table.js";

const HISTORY_DAYS = 7;

export async function load({ feederId }) {
  const context = await loadFeeder(feederId);
  const from = iso(context.now - HISTORY_DAYS * DAY_MS);
  return {
    ...context,
    overrides: await getAll(`${context.api}/overrides`, { from, include_lifted: true }),
  };
}

const whoOf = ({ customers }) => customers?.join(", ") ?? "Every customer";
const capsOf = (override) =>
  SIDES.filter((side) => Number.isFinite(override[`${side}_kw`]))
    .map((side) => `${kw(override[`${side}_kw`], 2)} ${side}`)
    .join(", ");

export function render(data) {
  const { overrides, zone, now } = data;
  const isOver = ({ lifted_at, end }) => lifted_at || Date.parse(end) <= now;
  const standing = overrides.filter((each) => !isOver(each));
  const past = overrides.filter(isOver).reverse();
  function state(override) {
    if (override.lifted_at)
      return [badge("plain", "Lifted"), h("span.sub", null, zone.moment(override.lifted_at))];
    if (isOver(override)) return badge("plain", "Ended");
    return Date.parse(override.start) <= now
      ? badge("warning", "In force")
      : badge("plain", "To come");
  }
  const columns = [
    { label: "Reason", cell: ({ reason }) => reason },
    { label: "State", cell: state },
    { label: "When", cell: (override) => zone.span(override) },
    { label: "Customers", cell: whoOf },
    { label: "Cap on each", cell: capsOf },
  ];
  const lift = {
    label: "Action",
    cell: (override) =>
      button("Lift", () => confirmLifting(data, override), {
        "aria-label": `Lift ${override.reason}`,
      }),
  };
  return feederPage(
    data,
    { tab: "overrides" },
    card(
      "In force or to come",
      null,
      standing.length
        ? table("Overrides", mayAct() ? [...columns, lift] : columns, standing, { stacked: true })
        : empty("No override is in force or to come."),
    ),
    mayAct() && data.feeder.network.in_use && overrideForm(data),
    past.length > 0 &&
      card(
        `Lifted or ended, from the last ${HISTORY_DAYS} days`,
        null,
        table("Past overrides", columns, past, { stacked: true }),
      ),
  );
}

function overrideForm(data) {
  const { api, zone, now } = data;
  function review(values, element) {
    const caps = numbersOf(values, ["export_kw", "import_kw"]);
    if (!Object.keys(caps).length) throw new Error("Give a cap on export, on import, or on both.");
    const named = values.customers
      .split(",")
      .map((name) => name.trim())
      .filter(Boolean);
    const body = {
      ...spanOf(values, zone, now),
      ...caps,
      reason: values.reason,
      customers: named.length ? named : null,
    };
    async function submit() {
      await request("POST", `${api}/overrides`, { body });
      element.elements.reason.value = "";
    }
    openDialog(
      { title: "Set this override?", action: "Set override", danger: true, submit },
      summaryOf(
        data,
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
      spanFields(zone, now, now + 2 * HOUR_MS),
      field("Customers", "customers", {
        wide: true,
        help: "Ids with commas between. Empty means the whole feeder",
      }),
      field("Reason", "reason", { wide: true, required: true, maxlength: 200 }),
    ),
  );
}

function summaryOf({ feeder, zone }, override, consequence) {
  return h(
    "div.wide",
    null,
    facts(
      ["Feeder", feeder.name],
      ["Customers", whoOf(override)],
      ["Cap on each", capsOf(override)],
      ["When", zone.span(override)],
      ["Reason", override.reason],
    ),
    h("p", null, consequence),
  );
}

function confirmLifting(data, override) {
  const submit = () => request("DELETE", data.api + path`/overrides/${override.id}`);
  openDialog(
    { title: "Lift this override?", action: "Lift override", danger: true, submit },
    summaryOf(
      data,
      override,
      "These customers return at once to the limits that they would have without it.",
    ),
  );
}
