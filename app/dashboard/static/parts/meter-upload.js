// Uploading a meter file as a job, with its progress.

import { redraw } from "../core/address.js";
import { ApiError, path, request, sendAsJob } from "../core/api.js";
import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { card, hint, notices, progressBar } from "./basics.js";
import { field, form, success } from "./forms.js";
import { stampChoice, tableOptions } from "./table-options.js";

const POLL_MS = 500;
const ROLES = { customer: "Customers", start: "Starts", end: "Ends", value: "Values" };
const underWay = new Map(); // by feeder: what its upload is doing, and how far that is

export function meterCard({ api, feeder, zone }) {
  function show(doing, share) {
    underWay.set(feeder.id, { doing, share });
    redraw();
  }
  async function submit({ scope }, element) {
    const address = `${scope ? "" : api}/measurements`;
    try {
      const queued = await sendAsJob(address, bodyOf(element), (sent) => show("Sending", sent));
      const stored = await followed(queued, show);
      const feeders = scope ? ` on ${count(stored.feeders.length, "feeder")}` : "";
      const whose = count(stored.customers, "customer") + feeders;
      return [
        success(`Stored ${count(stored.readings, "reading")} of ${whose}: ${zone.span(stored)}.`),
        notices(stored.warnings, zone),
      ];
    } finally {
      underWay.delete(feeder.id);
    }
  }
  const { doing, share } = underWay.get(feeder.id) ?? {};
  const beside =
    doing &&
    h(
      "span.inline",
      null,
      progressBar("Progress of the upload", share, 1),
      ` ${doing}: ${Math.floor(share * 100)} %`,
    );
  return card(
    "Meter readings",
    null,
    hint("Meters go by customer id, or by the connection point in the register."),
    form(
      { name: "measurements", action: "Upload readings", submit, beside },
      field("Meter file", "file", {
        id: "measurements-file",
        type: "file",
        required: true,
        help: "NEM12, Green Button, CSV or xlsx, by itself or zipped",
      }),
      field("Its meters are on", "scope", {
        options: [
          ["", "This feeder"],
          ["fleet", "Any feeder"],
        ],
      }),
      tableOptions("measurements", feeder, meterOptions),
    ),
  );
}

function meterOptions(option, choice) {
  return [
    choice("Unit", "unit", { kw: "kW", w: "W", kwh: "kWh", wh: "Wh" }),
    choice("Positive values are", "positive", { import: "Import", export: "Export" }),
    stampChoice(choice),
    option("The one customer", "customer", { help: "If the file names none" }),
    Object.entries(ROLES).map(([role, label]) => option(`${label} are headed`, `column-${role}`)),
  ];
}

function bodyOf(element) {
  const body = new FormData(element);
  body.delete("scope");
  for (const role of Object.keys(ROLES)) {
    const heading = body.get(`column-${role}`);
    body.delete(`column-${role}`);
    if (heading) body.append("column", `${role}:${heading}`);
  }
  return body;
}

/** The upload's receipt. The job goes on while the service can't be reached, and so does this. */
async function followed(queued, show) {
  let upload = queued;
  while (upload.status === "queued" || upload.status === "running") {
    const doing = upload.readings === null ? "Reading" : "Storing";
    show(upload.status === "queued" ? "Waiting for a worker" : doing, upload.progress);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    try {
      upload = await request("GET", path`/uploads/${upload.id}`);
    } catch (failure) {
      if (failure.status >= 400 && failure.status < 429) throw failure;
    }
  }
  if (upload.receipt) return upload.receipt;
  const [{ where, message }] = upload.errors;
  throw new ApiError(422, where ? `${where}: ${message}` : message, upload.errors);
}
