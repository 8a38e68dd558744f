// The network setting `merge_loads`, as fields of a form.

import { field, listIn } from "./forms.js";

export function mergeFields(setting) {
  const isListed = setting && typeof setting === "object";
  return [
    field("One customer is", "merge_loads", {
      initial: isListed ? "listed" : (setting ?? ""),
      options: [
        ["", "Each load"],
        ["name", "Loads named alike"],
        ["bus", "All loads at a bus"],
        ["listed", "The loads listed below"],
      ],
      help: "For a model with several loads to a home",
    }),
    field("Each customer's loads", "listed_loads", {
      rows: 2,
      wide: true,
      initial: Object.entries(isListed ? setting : {})
        .map(([id, loads]) => `${id} = ${loads.join(", ")}`)
        .join("\n"),
      help: "Optional. A line for each, such as elm = elm_1, elm_2",
    }),
  ];
}

export function mergeSetting({ merge_loads, listed_loads }) {
  const lines = listIn(listed_loads, "\n");
  if ((merge_loads === "listed") !== lines.length > 0)
    throw new Error("To list loads, choose “The loads listed below” and fill in the list.");
  if (!lines.length) return merge_loads || null;
  const listed = new Map();
  for (const line of lines) {
    const [, id, loads] = line.match(/^(.+?)\s*=\s*(.+)$/) ?? [];
    if (!id) throw new Error(`“${line}” must be a customer and its loads: elm = elm_1, elm_2.`);
    listed.set(id, [...(listed.get(id) ?? []), ...listIn(loads)]);
  }
  return Object.fromEntries(listed);
}
