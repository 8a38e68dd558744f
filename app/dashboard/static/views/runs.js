// A feeder's runs, and the form that starts a what-if.

import { feederAddress } from "../core/address.js";
import { get, getFixed, path, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { HOUR_MS, iso } from "../core/time.js";
import { button, card, empty, hint, notices } from "../parts/basics.js";
import { dayWindow } from "../parts/day.js";
import { openDialog } from "../parts/dialog.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import { draftOf, form, spanFields, spanOf } from "../parts/forms.js";
import { failuresIn, isUnfinished, kindOf, progressOf, statusBadge } from "../parts/run-parts.js";
import { bodyOf, changesIn, settingField, WHAT_IF_SETTINGS } from "../parts/settings.js";
import { cursorPager, table } from "../parts/table.js";

const PAGE_RUNS = 20;

export async function load({ feederId, query }) {
  const context = await loadFeeder(feederId);
  const { items, next } = await get(`${context.api}/runs`, {
    limit: PAGE_RUNS,
    cursor: query.cursor,
  });
  const runs = await Promise.all(
    items.map(async (run) => {
      const detail =
        run.progress.failed && (await (isUnfinished(run) ? get : getFixed)(path`/runs/${run.id}`));
      return { ...run, failures: detail ? failuresIn(detail) : [] };
    }),
  );
  return { ...context, runs, next, busy: runs.some(isUnfinished) };
}

export function render(data, { query }) {
  const { feeder, zone, runs } = data;
  const canRun = mayAct() && feeder.network.in_use;
  const columns = [
    {
      label: "Run",
      cell: (run) => [
        h(
          "a",
          { href: feederAddress(feeder.id, "runs", run.id) },
          `${kindOf(run)} ${run.id.slice(0, 8)}`,
        ),
        h("span.sub", null, zone.moment(run.created_at)),
      ],
    },
    { label: "Status", cell: statusBadge },
    { label: "Covers", cell: (run) => zone.span(run) },
    { label: "Progress", cell: progressOf },
    {
      label: "Failures",
      cell: ({ failures }) =>
        notices(failures.slice(0, 2), zone, "critical") || h("span.muted", null, "None"),
    },
  ];
  return feederPage(
    data,
    { tab: "runs" },
    canRun && whatIfCard(data),
    card(
      "Runs, newest first",
      canRun && button("Design and publish now", () => confirmPublishing(data)),
      runs.length
        ? table("Runs", columns, runs, { stacked: true })
        : empty("No runs yet. They start once the feeder has a model and a forecast."),
      cursorPager(count(runs.length, "run"), query.cursor, data.next),
    ),
  );
}

async function startRun({ api, feeder }, body) {
  const run = await request("POST", `${api}/runs`, { body });
  location.hash = feederAddress(feeder.id, "runs", run.id);
}

function whatIfCard(data) {
  const { feeder, zone, now, bases } = data;
  const draft = draftOf("what-if");
  const start = Date.parse(dayWindow(data, {}).span.from);
  const submit = (values) =>
    startRun(data, {
      ...spanOf(values, zone, now),
      publish: false,
      ...bodyOf(changesIn(draft, feeder)),
    });
  return card(
    "What if",
    null,
    hint(
      "Design with another policy, and see the result beside what is published. Customers are not affected. ",
      h("a", { href: feederAddress(feeder.id, "policy") }, "The policy"),
      " explains each setting.",
    ),
    form(
      { name: "what-if", action: "Run what-if", submit },
      WHAT_IF_SETTINGS.map((setting) =>
        settingField({ ...setting, help: null }, feeder, draft, bases),
      ),
      spanFields(zone, start, start + 2 * HOUR_MS),
    ),
  );
}

function confirmPublishing(data) {
  const hours = data.feeder.schedule.horizon_hours;
  const submit = () =>
    startRun(data, { start: iso(data.now), end: iso(data.now + hours * HOUR_MS) });
  openDialog(
    { title: "Design and publish now?", action: "Design and publish", submit },
    h(
      "p.wide",
      null,
      `This designs the next ${count(hours, "hour")} from the present inputs. Provisional envelopes are replaced, and final ones stay.`,
    ),
  );
}
