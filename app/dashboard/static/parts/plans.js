// Planned models: the fields that give an upload its period, and the list of plans.

import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { save } from "../core/download.js";
import { mayAct } from "../core/session.js";
import { badge, button, card, facts, hint } from "./basics.js";
import { openDialog } from "./dialog.js";
import { field, numberField } from "./forms.js";
import { importBadge, reportOf } from "./import-report.js";
import { table } from "./table.js";

const ENDS = [
  ["Valid from", "valid_from"],
  ["Valid until", "valid_until"],
];
const STATES = {
  scheduled: ["plain", "To come"],
  under_way: ["warning", "Under way"],
  ended: ["plain", "Ended"],
};

/** With a `plan` they hold its period, and have ids apart from the upload form's. */
export function periodFields(zone, plan) {
  const id = (name) => (plan ? `moved-${name}` : name);
  return [
    ENDS.map(([label, name]) =>
      field(label, name, {
        id: id(name),
        type: "datetime-local",
        max: "2999-12-31T23:59",
        initial: plan?.[name] ? zone.wall(plan[name]) : "",
        help: `${zone.name} time. ${plan ? "Empty leaves it open" : "Only for planned switching"}`,
      }),
    ),
    numberField("Switching margin (min)", "margin_minutes", {
      id: id("margin_minutes"),
      step: 1,
      max: 1440,
      initial: plan?.margin_minutes || "",
      help: "How early or late each switch may be",
    }),
  ];
}

export function periodOf(values, zone, now) {
  const ends = ENDS.map(([, name]) => [
    name,
    values[name] ? zone.instant(values[name], now) : null,
  ]);
  return { ...Object.fromEntries(ends), margin_minutes: Number(values.margin_minutes ?? 0) };
}

function whenOf({ valid_from, valid_until, margin_minutes }, zone) {
  const from = valid_from ? `From ${zone.moment(valid_from)}` : "From its upload";
  const period =
    valid_from && valid_until
      ? zone.span({ start: valid_from, end: valid_until })
      : `${from} until ${valid_until ? zone.moment(valid_until) : "it is cancelled"}`;
  return [period, margin_minutes > 0 && h("span.sub", null, `Give or take ${margin_minutes} min`)];
}

export function plansCard({ api, plans, zone, now }) {
  const addressOf = (plan) => `${api}/network/plans/${plan.id}`;
  const summary = (plan) => facts(["Model", plan.filename], ["When", whenOf(plan, zone)]);
  const showReport = (plan) =>
    openDialog(
      {
        title: `Import report of plan ${plan.id}`,
        action: "Download model",
        dismiss: "Close",
        submit: async () =>
          save(await request("GET", `${addressOf(plan)}/model`, { file: true }), plan.filename),
      },
      h("div.wide", null, reportOf(plan, zone)),
    );
  const move = (plan) =>
    openDialog(
      {
        title: `Change the period of plan ${plan.id}`,
        action: "Change period",
        submit: (values) =>
          request("PATCH", addressOf(plan), { body: periodOf(values, zone, now) }),
      },
      periodFields(zone, plan),
    );
  const cancel = (plan) =>
    openDialog(
      {
        title: `Cancel plan ${plan.id}?`,
        action: "Cancel the plan",
        dismiss: "Keep the plan",
        danger: true,
        submit: () => request("DELETE", addressOf(plan)),
      },
      h(
        "div.wide",
        null,
        summary(plan),
        h("p", null, "From now on, envelopes are for the network as it is without this switching."),
      ),
    );
  const action = (plan, label, name, act) =>
    button(label, () => act(plan), { "aria-label": `${name} plan ${plan.id}` });
  const columns = [
    { label: "Plan", cell: ({ id, filename }) => [`${id}`, h("span.sub", null, filename)] },
    { label: "When", cell: (plan) => whenOf(plan, zone) },
    { label: "State", cell: ({ state }) => badge(...STATES[state]) },
    { label: "Import", cell: importBadge },
    {
      label: "Actions",
      cell: (plan) =>
        h(
          "div.actions",
          null,
          plan.report && action(plan, "Report", "Report of", showReport),
          mayAct() && action(plan, "Change period", "Change period of", move),
          mayAct() && plan.state !== "ended" && action(plan, "Cancel", "Cancel", cancel),
        ),
    },
  ];
  return (
    plans.length > 0 &&
    card(
      "Planned switching",
      null,
      hint("In its period, each holds in place of the standing model and of the plans above it."),
      table("Planned models", columns, plans, { stacked: true }),
    )
  );
}
