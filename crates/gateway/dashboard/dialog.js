// Modal dialogs. The browser traps focus in them, closes them on Escape, and puts focus back.

import { h, patch } from './dom.js';
import { sentence } from './format.js';
import { button, notice } from './widgets.js';

/** `view(close, redraw)` describes what goes under the title. */
export function openDialog(title, view) {
  const dialog = document.createElement('dialog');
  document.body.appendChild(dialog);
  const redraw = () => patch(dialog, [h('h2', title), view(() => dialog.close(), redraw)]);
  dialog.ariaLabel = title;
  dialog.onclose = () => dialog.remove();
  redraw();
  dialog.showModal();
}

/** Asks before doing what cannot be undone, and stays open to say why if `act` fails. */
export function confirmThen(question, consequence, verb, act) {
  let failure;
  openDialog(question, (close, redraw) => {
    const attempt = () =>
      act().then(close, (error) => {
        failure = error;
        redraw();
      });
    return [
      h('p', consequence),
      failure && notice('bad', 'That did not work.', sentence(failure.message)),
      h('footer', button('Keep it', close), button(verb, attempt, { class: 'primary' })),
    ];
  });
}
