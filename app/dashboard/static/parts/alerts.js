// A feeder's alerts, with a button on each warning that an operator may accept.

import { request } from "../core/api.js";
import { h } from "../core/dom.js";
import { capitalised } from "../core/format.js";
import { mayAct } from "../core/session.js";
import { button, notices } from "./basics.js";
import { openDialog } from "./dialog.js";

export function feederAlerts({ api, zone }, alerts) {
  const acceptButton = (alert) =>
    button("Accept", () => confirmAccepting(api, alert), { "aria-label": `Accept ${alert.code}` });
  return notices(
    alerts.map((alert) => ({
      ...alert,
      action: alert.can_be_accepted && mayAct() && acceptButton(alert),
    })),
    zone,
  );
}

function confirmAccepting(api, { code, message }) {
  openDialog(
    {
      title: "Accept this warning?",
      action: "Accept the warning",
      dismiss: "Keep the alert",
      submit: () => request("POST", `${api}/accepted-warnings`, { body: { code, message } }),
    },
    h("p.wide", null, capitalised(message)),
    h(
      "p.wide",
      null,
      "Envelopes may not be safe on the real network. Accepting ends the alert, and is recorded in the audit log.",
    ),
  );
}
