// The small parts that pages are made of.

import { h } from './dom.js';
import { capital, date, period } from './format.js';
import { icon } from './icons.js';

const TONES = {
  good: ['ready', 'succeeded', 'current'],
  busy: ['running', 'in a call'],
  warn: ['waiting', 'pending', 'queued', 'cancelling', 'suspending', 'suspended', 'draining', 'unknown'],
  bad: ['failed', 'lost', 'not ready'],
};

export function badge(state) {
  const tone = Object.keys(TONES).find((name) => TONES[name].includes(state));
  return h('span.badge', { class: tone }, capital(state));
}

export const heading = (title, summary, ...tools) =>
  h('header.heading', h('div', h('h1', { tabindex: -1 }, title), h('p', summary)), h('div.tools', tools));

export const breadcrumb = (href, label) => h('a.breadcrumb', { href }, label, icon('chevron'));

export const card = (title, tools, ...body) =>
  h(
    'section.card',
    { key: title, 'aria-label': title },
    h('header', h('h2', title), h('div.tools', tools)),
    body,
  );

export const more = (href, label) => h('a.more', { href }, label, icon('chevron'));

/** What to show where there is nothing yet, with a command that would change that. */
export const empty = (symbol, title, advice, command) =>
  h('div.empty', icon(symbol), h('strong', title), h('p', advice), command && h('code', command));

export const notice = (tone, title, text, action) =>
  h(
    'div.notice',
    { key: Boolean(action), class: tone, role: tone === 'bad' ? 'alert' : 'status' },
    icon(tone === 'busy' ? 'info' : 'warning'),
    h('p', h('strong', title), ' ', text),
    action,
  );

/** Figures in a row: each is `[label, value, note]`. */
export const figures = (...items) =>
  h(
    'dl.figures',
    items
      .filter(Boolean)
      .map(([label, value, note]) => h('div', h('dt', label), h('dd', value), note && h('dd.note', note))),
  );

/** A bar of `[tone, fraction]` parts. A part that is not zero can always be seen. */
export const bar = (...parts) =>
  h(
    'span.bar',
    { 'aria-hidden': true },
    parts.map(
      ([tone, part]) =>
        part > 0 && h('span', { key: tone, class: tone, style: `width: ${Math.min(part, 1) * 100}%` }),
    ),
  );

export const meter = (left, right, ...parts) =>
  h('div.meter', h('div', h('span', left), h('span.quiet', right)), bar(...parts));

export const twoLines = (first, second) => h('div.lines', first, h('span.quiet', second));

export const link = (href, name) => h('a.name', { href, title: name }, name);

export function ago(at, now) {
  const largestUnit = period(now - at)
    .split(' ', 2)
    .join(' ');
  return h('time', { title: date(at) }, `${largestUnit} ago`);
}

export const button = (label, onclick, props) => h('button', { type: 'button', onclick, ...props }, label);

/** One choice among a few `[value, label]` pairs. */
export const choice = (name, options, chosen, choose) =>
  h(
    'div.choice',
    { role: 'group', 'aria-label': name },
    options.map(([value, label]) => button(label, () => choose(value), { 'aria-pressed': value === chosen })),
  );

export const search = (label, change) =>
  h('input', {
    type: 'search',
    placeholder: label,
    'aria-label': label,
    oninput: (event) => change(event.target.value.trim().toLowerCase()),
  });

/** A column is `[title, cell(row), class]`. `below(row)` may give what to show under a row. */
export function table(columns, rows, keyOf, below) {
  const shown = columns.filter(Boolean);
  const lines = (row) => {
    const key = keyOf(row);
    const detail = below?.(row);
    const cells = shown.map(([, cell, kind]) => h('td', { class: kind }, cell(row)));
    return [
      h('tr', { key }, cells),
      detail && h('tr.detail', { key }, h('td', { colspan: shown.length }, detail)),
    ];
  };
  const titles = shown.map(([title, , kind]) => h('th', { scope: 'col', class: kind }, title));
  return h('div.table', h('table', h('thead', h('tr', titles)), h('tbody', rows.map(lines))));
}

/** Text that someone else wrote, under a label. */
export const block = (label, text, tone) =>
  h('figure.block', { key: label, class: tone }, h('figcaption', label), h('pre', { tabindex: 0 }, text));
