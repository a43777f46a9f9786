// The end of what a session's instances printed.

import { get } from './api.js';
import { h } from './dom.js';
import { clock } from './format.js';
import { card, empty } from './widgets.js';

const MAX_LINES = 500;
const MAX_LINE_LENGTH = 2000;
const PAGES_AT_ONCE = 6;
// eslint-disable-next-line no-control-regex
const TERMINAL_CODES = /\x1b\[[0-9;?]*[A-Za-z]/g;

export function logsPanel(path, labelOf) {
  let position = 0;
  let lines = [];
  let seen = 0;
  // For each stream of each instance, the line that has no end yet: output arrives in pieces of any size.
  const unfinished = new Map();

  async function load() {
    for (let page = 0; page < PAGES_AT_ONCE; page++) {
      const after = position;
      const reply = await get(`${path}/logs?after=${after}`);
      // Two refreshes can overlap, and only the first to return may add its lines.
      if (position !== after || !reply.chunks.length) return;
      position = reply.position;
      for (const chunk of reply.chunks) add(chunk);
      lines = lines.slice(-MAX_LINES);
    }
  }

  function add({ text, ...source }) {
    const stream = `${source.instance} ${source.stderr}`;
    for (const piece of text.split(/(?<=\n)/)) {
      let line = unfinished.get(stream);
      const isStillShown = line?.number >= seen - MAX_LINES;
      if (!isStillShown) {
        line = { ...source, text: '', number: seen };
        seen += 1;
        lines.push(line);
      }
      // A progress bar goes back to the start of its line, and draws over it.
      const redrawn = (line.text + piece).replace(/\r?\n$/, '').split(/\r(?!$)/);
      line.text = redrawn.at(-1).slice(0, MAX_LINE_LENGTH);
      unfinished.set(stream, piece.endsWith('\n') ? null : line);
    }
  }

  const row = ({ number, at, instance, stderr, text }) =>
    h(
      'div',
      { key: number, class: stderr && 'stderr' },
      h('time', clock(at)),
      h('span.source', { title: `Instance ${instance}` }, labelOf(instance)),
      h('span', text.replace(TERMINAL_CODES, ''), text.length === MAX_LINE_LENGTH && '…'),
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
