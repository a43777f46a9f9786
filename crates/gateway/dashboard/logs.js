// The end of what a session's instances printed.

import { get } from './api.js';
import { h } from './dom.js';
import { clock } from './format.js';
import { card, empty } from './widgets.js';

const MAX_LINES = 500;
const MAX_LINE_LENGTH = 2000;
// eslint-disable-next-line no-control-regex
const TERMINAL_CODES = /\x1b\[[0-9;?]*[A-Za-z]/g;

export function logsPanel(path) {
  let position = 0;
  let lines = [];
  let seen = 0;

  async function load() {
    const after = position;
    const reply = await get(`${path}/logs?after=${after}`);
    // Two refreshes can overlap, and only the first to return may add its lines.
    if (position !== after) return;
    position = reply.position;
    const added = reply.chunks.flatMap(({ text, ...source }) =>
      text
        .replace(TERMINAL_CODES, '')
        .replace(/\n$/, '')
        .split('\n')
        .map((line) => ({ ...source, text: line, number: seen++ })),
    );
    lines = lines.concat(added).slice(-MAX_LINES);
  }

  const row = ({ number, at, instance, stderr, text }) =>
    h(
      'div',
      { key: number, class: stderr && 'stderr' },
      h('time', clock(at)),
      h('span.source', `#${instance}`),
      h('span', text.length > MAX_LINE_LENGTH ? `${text.slice(0, MAX_LINE_LENGTH)}…` : text),
    );

  const view = () =>
    card(
      'Logs',
      seen > MAX_LINES &&
        h('span.quiet', `The last ${MAX_LINES} lines. `, h('code', 'flame logs'), ' has more.'),
      lines.length
        ? h('div.logs', { tabindex: 0, role: 'group', 'aria-label': 'Log lines' }, h('div', lines.map(row)))
        : empty('terminal', 'Nothing printed', 'What tasks write to standard output and error appears here.'),
    );

  return { load, view };
}
