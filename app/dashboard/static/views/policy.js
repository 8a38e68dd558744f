// A feeder's policy, schedule and tags. Operators edit them, and viewers read them.

import { feederAddress, redraw } from "../core/address.js";
import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { feederAlerts } from "../parts/alerts.js";
import { button, card, hint } from "../parts/basics.js";
import { openDialog } from "../parts/dialog.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { draftOf, forgetForms, form, success } from "../parts/forms.js";
import {
  bodyOf,
  changesIn,
  inWords,
  SETTING_GROUPS,
  settingField,
  storedValue,
  zoneList,
} from "../parts/settings.js";
import { table } from "../parts/table.js";

export const load = ({ feederId }) => loadFeeder(feederId);

export function render(data) {
  return feederPage(
    data,
    { tab: "policy" },
    feederAlerts(
      data,
      data.alerts.filter(({ code }) => code === "outdated_design"),
    ),
    mayAct() ? editor(data) : reading(data),
  );
}

function reading({ feeder, bases }) {
  const entry = (setting) =>
    h(
      "div.field",
      null,
      h("dt", null, setting.label),
      h("dd.value", null, inWords(storedValue(feeder, setting), setting, bases)),
      h("dd.hint", null, setting.help),
    );
  return Object.entries(SETTING_GROUPS).map(([title, settings]) =>
    card(title, null, h("dl.fields.explained", null, settings.map(entry))),
  );
}

function editor(data) {
  const { api, feeder, bases } = data;
  const draft = draftOf("policy");
  const changes = changesIn(draft, feeder);
  async function submit() {
    if (!changes.length) return h("p.notice.plain", null, "There is no change to save.");
    if (!(await confirmSaving(changes, bases))) return null;
    Object.assign(feeder, await request("PATCH", api, { body: bodyOf(changes) }));
    draft.clear();
    return success(`Saved ${count(changes.length, "change")}.`);
  }
  function discard() {
    forgetForms();
    redraw();
  }
  const beside = [
    button("Discard", discard, { "aria-disabled": String(!changes.length) }),
    changes.length > 0 && h("span.muted", null, `${count(changes.length, "change")} not saved`),
  ];
  const groups = Object.entries(SETTING_GROUPS).map(([title, settings]) =>
    card(
      title,
      null,
      h(
        "div.fields.explained",
        null,
        settings.map((setting) => settingField(setting, feeder, draft, bases)),
      ),
    ),
  );
  return [
    hint(
      "To see what a change would do before it reaches customers, ",
      h("a", { href: feederAddress(feeder.id, "runs") }, "run a what-if"),
      ".",
    ),
    form(
      { name: "policy", action: "Review changes", submit, beside },
      h("div.stack.wide", null, groups, zoneList()),
    ),
  ];
}

function confirmSaving(changes, bases) {
  const withdraws = changes.some(({ tighter, before, after }) => tighter * (after - before) > 0);
  const leansOnSky = changes.some(
    ({ name, before, after }) => name === "solar_spread" && after < before,
  );
  const columns = [
    { label: "Setting", cell: ({ label }) => label },
    { label: "Now", cell: (change) => inWords(change.before, change, bases) },
    { label: "New", cell: (change) => inWords(change.after, change, bases) },
  ];
  return openDialog(
    { title: "Save these changes?", action: "Save changes", danger: withdraws },
    h("div.wide", null, table("Changes", columns, changes, { stacked: true })),
    withdraws
      ? h(
          "p.notice.warning.wide",
          null,
          h("strong", null, "Tighter limits withdraw published designs at once, even final ones. "),
          "Customers are on their fallbacks until a worker has checked each design. One that fails stays withdrawn, and a final interval gets no other.",
        )
      : h("p.wide", null, "Published designs stay until new ones replace them."),
    leansOnSky &&
      h(
        "p.notice.warning.wide",
        null,
        "With this spread, envelopes are safe only while the solar-only roofs see much the same sun.",
      ),
  );
}
