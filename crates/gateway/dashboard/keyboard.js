// Shortcuts. Everything that they do can also be reached with Tab.

import { openDialog } from './dialog.js';
import { h } from './dom.js';
import { SECTIONS } from './routes.js';
import { switchTheme } from './theme.js';
import { button } from './widgets.js';

const SHORTCUTS = [
  ...SECTIONS.map(({ href, title }, index) => [`${index + 1}`, title, () => goTo(href)]),
  ['j', 'Next row', () => moveRow(1)],
  ['k', 'Previous row', () => moveRow(-1)],
  ['/', 'Filter, or go to a task', () => document.querySelector('main [type=search]')?.focus()],
  ['t', 'Light or dark', switchTheme],
  ['?', 'This list', showShortcuts],
];

export function onShortcut(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector('dialog')) return;
  if (event.target.matches('input, textarea, select')) {
    if (event.key === 'Escape') event.target.blur();
    return;
  }
  const shortcut = SHORTCUTS.find(([key]) => key === event.key);
  if (!shortcut) return;
  const [, , act] = shortcut;
  event.preventDefault();
  act();
}

function goTo(href) {
  location.hash = href;
}

function moveRow(step) {
  const rows = [...document.querySelectorAll('main td:first-child :is(a, button)')];
  const current = rows.findIndex((row) => row.closest('tr').contains(document.activeElement));
  rows[Math.max(0, current + step)]?.focus();
}

export function showShortcuts() {
  const all = [...SHORTCUTS, ['← →', 'Move along a plot or a timeline']];
  openDialog('Keyboard shortcuts', (close) => [
    h(
      'dl.shortcuts',
      all.map(([key, meaning]) => [h('dt', h('kbd', key)), h('dd', meaning)]),
    ),
    h('footer', button('Close', close)),
  ]);
}
