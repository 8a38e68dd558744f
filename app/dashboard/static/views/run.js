// One run: its progress, its intervals and, for a what-if, its result beside the published one.

import { feederAddress } from "../core/address.js";
import { ApiError, get, getFixed, path, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { capitalised, count } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { button, card, choice, facts, notices } from "../parts/basics.js";
import { comparison } from "../parts/comparison.js";
import { intervalAt } from "../parts/day.js";
import { openDialog } from "../parts/dialog.js";
import { feederPage, loadFeeder } from "../parts/feeder-page.js";
import {
  failuresIn,
  isUnfinished,
  kindOf,
  progressOf,
  reasonsIn,
  statusBadge,
} from "../parts/run-parts.js";
import { numberColumn, table } from "../parts/table.js";

const PUBLICATIONS = {
  published: "Published",
  superseded: "Replaced by a newer design",
  too_late: "Too late: already final",
  unchanged: "Unchanged",
  what_if: "Not published",
};

async function loadDesign(runId, at) {
  const [result, { policy }] = await Promise.all(
    ["result", "case"].map((file) => getFixed(path`/runs/${runId}/${file}`, { at })),
  );
  return { ...result, policy };
}

export async function load({ feederId, item, query }) {
  const [context, run] = await Promise.all([loadFeeder(feederId), get(path`/runs/${item}`)]);
  if (run.feeder !== feederId) throw new ApiError(404, "That run is another feeder's.");
  const designed = run.intervals.filter(({ summary }) => summary);
  const interval = intervalAt(designed, Date.parse(query.at));
  const data = { ...context, run, designed, interval, busy: isUnfinished(run) };
  if (run.publish || !interval) return data;
  const [offer] = (await get(`${context.api}/offers`, { from: interval.start, to: interval.end }))
    .items;
  const [whatIf, published] = await Promise.all(
    [run.id, offer?.run_id].map((id) => (id ? loadDesign(id, interval.start) : null)),
  );
  return { ...data, whatIf, published };
}

export function render(data, { query }) {
  const { run, zone, designed, interval, whatIf } = data;
  const warnings = reasonsIn(run, (each) => each.warnings);
  return feederPage(
    data,
    { tab: "runs", subject: `${kindOf(run)} ${run.id.slice(0, 8)}` },
    card(
      "Progress",
      mayAct() && isUnfinished(run) && button("Cancel run", () => confirmCancelling(run)),
      facts(
        ["Status", h("span", { role: "status" }, statusBadge(run))],
        ["Intervals", progressOf(run)],
        ["Covers", zone.span(run)],
        ["Started", zone.moment(run.created_at)],
      ),
      notices(failuresIn(run), zone, "critical"),
      warnings.length > 0 &&
        h(
          "details",
          null,
          h("summary", null, count(warnings.length, "warning")),
          notices(warnings, zone),
        ),
    ),
    whatIf && [
      h(
        "div.page-head",
        null,
        h("h2", null, "Beside what is published"),
        choice(
          "Interval",
          "at",
          interval.start,
          designed.map((each) => [each.start, zone.span(each)]),
        ),
      ),
      comparison(data, query),
    ],
    card("Intervals", null, intervalTable(data, query)),
  );
}

function intervalTable({ feeder, run, zone, interval }, query) {
  const when = (each) =>
    each.publication === "published" && !each.withdrawn_because
      ? h("a", { href: feederAddress(feeder.id, "", "", { at: each.start }) }, zone.span(each))
      : zone.span(each);
  const columns = [
    { label: "Interval", cell: when },
    { label: "Status", cell: statusBadge },
    {
      label: "Result",
      cell: ({ error, result_status }) =>
        capitalised(error ? zone.localise(error.message) : (result_status ?? "–")),
    },
    {
      label: "Publication",
      cell: ({ publication, withdrawn_because }) =>
        withdrawn_because ? `Withdrawn: ${withdrawn_because}` : (PUBLICATIONS[publication] ?? "–"),
    },
    numberColumn("Range (kW)", "range_kw", 1, ({ summary }) => summary?.range_kw),
    numberColumn("Took (s)", "design_s", 2, ({ summary }) => summary?.design_s),
  ];
  return table("Intervals", columns, run.intervals, {
    stacked: true,
    isCurrent: (each) => Boolean(query.at) && each === interval,
  });
}

function confirmCancelling(run) {
  openDialog(
    {
      title: "Cancel this run?",
      action: "Stop the run",
      dismiss: "Let it run",
      danger: true,
      submit: () => request("POST", path`/runs/${run.id}/cancel`),
    },
    h("p.wide", null, "Its unfinished intervals are stopped. What it has published stays."),
  );
}
