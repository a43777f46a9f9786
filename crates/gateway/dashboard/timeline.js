// What each instance of a session worked on, and when.

import { h } from './dom.js';
import { clock, count, duration, plural } from './format.js';
import { card, empty } from './widgets.js';

const WIDTH = 1000;
const THINNEST = 3;
const GAP = 1;
// In the order drawn, so that no failure is covered by a success.
const KEYS = [
  ['good', 'Succeeded'],
  ['warn', 'Some failed'],
  ['bad', 'Failed'],
  ['busy', 'Running'],
];

/** Returns a view of spans. `reveal(task)` is called when one is chosen. */
export function timelinePanel(labelOf, reveal, redraw) {
  let pointed = null;
  const isPointed = (span) =>
    span.instance === pointed?.instance && span.first === pointed.first && span.start === pointed.start;
  const point = (span) => {
    if (span === pointed) return;
    pointed = span;
    redraw();
  };

  function row(spans, start, length, now) {
    const part = (at) => Math.max(0, at - start) / length;
    const under = (event) => {
      const { left, width } = event.currentTarget.getBoundingClientRect();
      const at = start + ((event.clientX - left) / width) * length;
      const distance = (span) => Math.max(span.start - at, at - (span.end ?? now), 0);
      return spans.reduce((best, span) => (distance(span) <= distance(best) ? span : best));
    };
    const onkeydown = (event) => {
      const index = spans.findIndex(isPointed);
      const next = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: spans.length - 1 }[event.key];
      if (event.key === 'Enter' && index >= 0) reveal(spans[index].first);
      else if (next === undefined) return;
      else point(spans[Math.max(0, next)] ?? pointed);
      event.preventDefault();
    };
    const outline = (span) => {
      const left = Math.min(part(span.start) * WIDTH, WIDTH - THINNEST);
      const right = Math.max(part(span.end ?? now) * WIDTH - GAP, left + THINNEST);
      return `M${left.toFixed(1)} 0H${right.toFixed(1)}V1H${left.toFixed(1)}Z`;
    };
    // One path for each kind, since thousands of elements would take a tenth of a second to move.
    const byTone = Map.groupBy(spans, tone);
    const bars = (kind, some) => some?.length > 0 && h(`path.${kind}`, { d: some.map(outline).join('') });
    const [{ instance, node }] = spans;
    return h(
      'div.lane',
      { key: instance },
      h(
        'div.label',
        { title: `Instance ${instance} on ${node}` },
        h('span.name', node),
        h('span.quiet', labelOf(instance)),
      ),
      h(
        'div.track',
        {
          tabindex: 0,
          role: 'group',
          'aria-label': `Instance ${labelOf(instance)} on ${node}; the arrow keys read it, and Enter opens a task`,
          onkeydown,
          onfocus: () => {
            if (!spans.some(isPointed)) point(spans[0]);
          },
          onpointermove: (event) => point(under(event)),
          onpointerleave: () => point(null),
          onclick: (event) => reveal(under(event).first),
        },
        h(
          'svg',
          { viewBox: `0 0 ${WIDTH} 1`, preserveAspectRatio: 'none', 'aria-hidden': true },
          KEYS.map(([kind]) => bars(kind, byTone.get(kind))),
          bars('pointed', spans.filter(isPointed)),
        ),
      ),
    );
  }

  return (spans, now) => {
    if (!spans.length) {
      const advice =
        'Tasks appear here as they run. A timeline is kept for recent sessions, until the manager restarts.';
      return card('Timeline', null, empty('overview', 'No timeline', advice));
    }
    const start = Math.min(...spans.map((span) => span.start));
    const length = Math.max(1, ...spans.map((span) => (span.end ?? now) - start));
    const byInstance = Map.groupBy(
      spans.toSorted((a, b) => a.start - b.start),
      (span) => span.instance,
    );
    const current = spans.find(isPointed);
    return card(
      'Timeline',
      h(
        'div.legend',
        KEYS.map(([name, label]) => h('span.key', { class: name }, label)),
      ),
      h(
        'div.timeline',
        [...byInstance.values()].map((it) => row(it, start, length, now)),
      ),
      h(
        'div.axis.under-lanes',
        [0, 1, 2, 3, 4].map((it) => h('span', it ? `+${duration((length * it) / 4)}` : clock(start))),
      ),
      h(
        'footer.quiet',
        { role: 'status' },
        current
          ? describe(current, now)
          : `${plural(byInstance.size, 'instance')}. Quick tasks are drawn together; choose a bar to see its tasks.`,
      ),
    );
  };
}

function tone({ end, failed, count }) {
  if (failed) return failed === count ? 'bad' : 'warn';
  return end === null ? 'busy' : 'good';
}

function describe(span, now) {
  const what = span.count > 1 ? `${plural(span.count, 'task')} from` : 'Task';
  const took = `${span.end === null ? 'running for' : 'took'} ${duration((span.end ?? now) - span.start)}`;
  const failed = span.failed ? `, ${count(span.failed)} failed` : '';
  return `${what} ${count(span.first)} on ${span.node}: started at ${clock(span.start)}, ${took}${failed}`;
}
