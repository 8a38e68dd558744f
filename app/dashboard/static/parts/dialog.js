// A modal form. The browser holds the focus inside it, and gives it back on closing.

import { h, patch } from "../core/dom.js";
import { button } from "./basics.js";
import { form } from "./forms.js";

let opened = 0;
let opener = null; // one dialog may lead to another, and the browser then forgets it

export const closeDialog = () => document.querySelector("dialog[open]")?.close();

/**
 * Resolves on closing, to whether its action was taken. Content that changes is a function, which is
 * given a way to redraw. With no `dismiss`, the action is the only button.
 */
export function openDialog({ title, action, submit, danger, dismiss = "Cancel" }, ...content) {
  if (!document.querySelector("dialog[open]")) opener = document.activeElement;
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const name = `dialog-${++opened}`;
  const options = {
    name,
    action,
    danger,
    changed: draw,
    // Where there is harm to do, a stray Enter must not do it.
    beside: dismiss && button(dismiss, () => dialog.close(), { autofocus: danger }),
    submit: async (values) => {
      await submit?.(values);
      dialog.close("taken");
    },
  };
  function draw() {
    const present = content.map((each) => (typeof each === "function" ? each(draw) : each));
    patch(dialog, [h("h2", { id: name }, title), form(options, present)]);
  }
  dialog.setAttribute("aria-labelledby", name);
  draw();
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      opener.focus();
      resolve(dialog.returnValue === "taken");
    };
  });
}
