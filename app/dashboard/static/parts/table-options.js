// The fields that settle what a table leaves open.

import { h } from "../core/dom.js";
import { field } from "./forms.js";

const DETECT = ["", "Detect"];

/** `more(option, choice)` gives the fields that only this kind of table has. */
export function tableOptions(formName, feeder, more = () => []) {
  const option = (label, name, rest) => field(label, name, { id: `${formName}-${name}`, ...rest });
  const choice = (label, name, texts) =>
    option(label, name, { options: [DETECT, ...Object.entries(texts)] });
  return h(
    "details.wide",
    null,
    h("summary", null, "How to read the file"),
    h(
      "div.fields",
      null,
      more(option, choice),
      choice("Order of dates", "date_order", {
        dmy: "Day first",
        mdy: "Month first",
        ymd: "Year first",
      }),
      choice("Decimal mark", "decimal", { point: "Point", comma: "Comma" }),
      option("Zone of its times", "timezone", { placeholder: feeder.timezone }),
      option("Encoding", "encoding"),
      option("Sheet", "sheet"),
      option("Column to ignore", "ignore"),
      option("Largest power (kW)", "max_kw", { type: "number", step: "any", min: 0 }),
    ),
  );
}

export const stampChoice = (choice) =>
  choice("A row's time is its", "stamp", { start: "Start", end: "End" });
