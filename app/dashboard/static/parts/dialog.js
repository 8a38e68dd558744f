// A modal form. The browser holds the focus inside it, and gives it back on closing.

import { h, patch } from "../core/dom.js";
import { button } from "./basics.js";
import { form } from "./forms.js";

let opened = 0;

export const closeDialog = () => document.querySelector("dialog[open]")?.close();

/** Resolves on closing, to whether its action was taken. */
export function openDialog({ title, action, submit, danger, dismiss = "Cancel" }, ...content) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const name = `dialog-${++opened}`;
  const options = {
    name,
    action,
    danger,
    changed: draw,
    // Where there is harm to do, a stray Enter must not do it.
    beside: button(dismiss, () => dialog.close(), { autofocus: danger }),
    submit: async (values) => {
      await submit?.(values);
      dialog.close("taken");
    },
  };
  function draw() {
    patch(dialog, [h("h2", { id: name }, title), form(options, content)]);
  }
  dialog.setAttribute("aria-labelledby", name);
  draw();
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "taken");
    };
  });
}
