// Issuing keys, one or many, changing their expiry and revoking them.

import { path, request } from "../core/api.js";
import { h } from "../core/dom.js";
import { saveCsv } from "../core/download.js";
import { capitalised, count } from "../core/format.js";
import { iso } from "../core/time.js";
import { button, facts } from "./basics.js";
import { openDialog } from "./dialog.js";
import { field, listIn, numberField } from "./forms.js";

export const ROLES = {
  viewer: "Reads everything, and changes nothing",
  operator: "Reads and changes everything",
  aggregator: "Acts for one aggregator's customers",
  device: "Acts for one customer",
};
const CSV_COLUMNS = ["feeder", "customer", "id", "key", "expires_at"];

export function reachOf({ aggregator, feeder, customer, tags }) {
  if (customer) return `Customer ${customer} on ${feeder}`;
  if (aggregator) return `Customers of ${aggregator}${feeder ? ` on ${feeder}` : ""}`;
  return tags ? `Feeders tagged ${tags.join(", ")}` : "Every feeder";
}

const keyFacts = (key, zone) =>
  h(
    "div.wide",
    null,
    facts(
      key.name && ["Name", key.name],
      ["Id", key.id],
      ["Role", capitalised(key.role)],
      ["Reaches", reachOf(key)],
      ["Expires", key.expires_at ? zone.dated(key.expires_at) : "Never"],
    ),
  );

const expiryField = (zone, initial, help = "Empty is never") =>
  field("Expires", "expires_at", {
    type: "datetime-local",
    max: "9999-12-31T23:59",
    initial: initial ? zone.wall(initial) : "",
    help: `${zone.name} time. ${help}`,
  });

const expiryIn = ({ expires_at }, { zone, now }) =>
  expires_at ? zone.instant(expires_at, now) : null;

const textField = (label, name, more) => field(label, name, { key: name, maxlength: 200, ...more });

function scopeFields(role) {
  if (role === "device")
    return [
      textField("Feeder's id", "feeder", { required: true }),
      textField("Customer's id", "customer", { required: true }),
    ];
  if (role === "aggregator")
    return [
      textField("Aggregator", "aggregator", { required: true, help: "As the register names it" }),
      textField("Feeder's id", "feeder", { help: "Optional. Holds the key to one feeder" }),
      textField("LFDI", "lfdi", { help: "Optional. Its CSIP-AUS certificate" }),
    ];
  return field("Tags", "tags", {
    key: "tags",
    rows: 2,
    wide: true,
    help: "Optional, one on each line. Holds the key to feeders with any of them",
  });
}

export function issueKey(clock) {
  let role = "viewer";
  async function submit({ tags = "", expires_at, ...texts }) {
    const given = Object.entries(texts).map(([name, text]) => [name, text.trim()]);
    const body = {
      ...Object.fromEntries(given.filter(([, text]) => text)),
      ...(tags.trim() && { tags: listIn(tags, "\n") }),
      ...(expires_at && { expires_at: expiryIn({ expires_at }, clock) }),
    };
    showOnce(await request("POST", "/keys", { body }), clock.zone);
  }
  openDialog({ title: "Issue a key", action: "Issue key", submit }, (redraw) => [
    field("Role", "role", {
      options: Object.keys(ROLES).map((each) => [each, capitalised(each)]),
      help: ROLES[role],
      onchange({ target }) {
        role = target.value;
        redraw();
      },
    }),
    textField("Name", "name", { help: "Optional. The audit log shows it" }),
    expiryField(clock.zone, null, "Optional"),
    scopeFields(role),
  ]);
}

function showOnce(issued, zone) {
  let outcome = "";
  async function copy(input, redraw) {
    input.select();
    try {
      await navigator.clipboard.writeText(issued.key);
      outcome = "Copied.";
    } catch {
      // Browsers keep the clipboard from a page that isn't served over HTTPS.
      outcome = "The key is selected. Copy it with the keyboard or the menu.";
    }
    redraw();
  }
  openDialog(
    { title: "Copy the key now", action: "Done", dismiss: null },
    h("p.notice.warning.wide", null, "It is shown only once. Leeway keeps nothing but its hash."),
    (redraw) => [
      field("Key", "key", {
        wide: true,
        readonly: true,
        autocomplete: "off",
        spellcheck: "false",
        rows: 2,
        class: "secret",
        initial: issued.key,
      }),
      h(
        "div.actions.wide",
        null,
        button("Copy", ({ target }) => copy(target.form.elements.key, redraw)),
        h("span.hint", { role: "status" }, outcome),
      ),
    ],
    keyFacts(issued, zone),
  );
}

export function issueDeviceKeys(clock, feederId) {
  let replaces = false;
  async function submit(values) {
    const customers = listIn(values.customers, /[,\n]/);
    const body = {
      customers: customers.length ? customers : null,
      name: values.name.trim() || null,
      expires_at: expiryIn(values, clock),
      // One time for every try, so that a second try replaces nothing twice.
      ...(replaces && {
        replace_before: iso(clock.now),
        overlap_hours: Number(values.overlap_hours),
      }),
    };
    offerFile(await request("POST", path`/feeders/${values.feeder.trim()}/keys`, { body }));
  }
  openDialog({ title: "Issue device keys", action: "Issue and download", submit }, (redraw) => [
    textField("Feeder's id", "feeder", { required: true, initial: feederId ?? "" }),
    textField("Name", "name", { help: "Optional. For each of the keys" }),
    field("Customers", "customers", {
      rows: 2,
      wide: true,
      help: "With commas between. Empty is all of them. A customer with a key is taken to have a device, so designs set room aside for its fallback",
    }),
    expiryField(clock.zone),
    field("Where a key is in use", "working", {
      options: [
        ["keep", "Issue no other"],
        ["replace", "Replace it"],
      ],
      onchange({ target }) {
        replaces = target.value === "replace";
        redraw();
      },
    }),
    replaces &&
      numberField("Overlap (hours)", "overlap_hours", {
        required: true,
        initial: 168,
        max: 8760,
        help: "How long the old keys go on working",
      }),
  ]);
}

function offerFile({ feeder, items, skipped }) {
  const rows = [CSV_COLUMNS, ...items.map((key) => CSV_COLUMNS.map((name) => key[name]))];
  const download = () => saveCsv(rows, `${feeder} keys.csv`);
  if (items.length) download();
  openDialog(
    { title: `Issued ${count(items.length, "key")}`, action: "Done", dismiss: null },
    items.length > 0 && [
      h(
        "p.notice.warning.wide",
        null,
        "The downloaded file is the only copy. Keep it as you would a password.",
      ),
      h("div.wide", null, button("Download again", download)),
    ],
    skipped.length > 0 &&
      h(
        "p.wide",
        null,
        `${count(skipped.length, "customer")} had a working key, and got no other.`,
      ),
  );
}

export function changeExpiry(key, clock) {
  const submit = (values) =>
    request("PATCH", path`/keys/${key.id}`, { body: { expires_at: expiryIn(values, clock) } });
  openDialog(
    { title: "Change this key's expiry", action: "Save expiry", submit },
    keyFacts(key, clock.zone),
    expiryField(clock.zone, key.expires_at),
  );
}

export function confirmRevoking(key, { zone, ownId }) {
  const consequence = {
    device: "Its device can fetch no more envelopes, and goes to its fallback.",
    aggregator: "The aggregator can no longer fetch envelopes or dispatch with it.",
  };
  openDialog(
    {
      title: "Revoke this key?",
      action: "Revoke key",
      dismiss: "Keep it",
      danger: true,
      submit: () => request("DELETE", path`/keys/${key.id}`),
    },
    keyFacts(key, zone),
    h("p.wide", null, "It stops working at once, for good. ", consequence[key.role]),
    key.id === ownId &&
      h("p.notice.warning.wide", null, "You are signed in with it, and will be signed out."),
  );
}
