// A plot of the last minutes, which can be read with the pointer or the arrow keys.

import { h } from './dom.js';
import { NONE, clock, period } from './format.js';

const WIDTH = 1000;
const HEIGHT = 100;

/**
 * `series` are `{ field, label, tone, isFilled, hidesZero }`. Returns a view of samples, one a second, each with `at` and
 * those fields. A null is a gap.
 */
export function plot({ title, series, format, formatTick = format, isLogarithmic }, redraw) {
  // How many seconds before the newest sample the user points.
  let back = null;
  const point = (seconds) => {
    back = seconds;
    redraw();
  };

  return (samples, headline, unit) => {
    const last = samples.length - 1;
    const values = series.flatMap(({ field }) => samples.map((it) => it[field])).filter((it) => it !== null);
    const { ticks, height } = isLogarithmic ? logarithmicScale(values) : linearScale(values);
    const pointAt = (seconds) => point(Math.max(0, Math.min(last, Math.round(seconds))));
    const events = {
      onpointermove: (event) => {
        const { right, width } = event.currentTarget.getBoundingClientRect();
        pointAt(((right - event.clientX) / width) * last);
      },
      onkeydown: (event) => {
        const step = { ArrowLeft: 1, ArrowRight: -1 }[event.key];
        if (step) pointAt(back === null ? 0 : back + step);
      },
      onpointerleave: () => point(null),
      onblur: () => {
        if (back !== null) point(null);
      },
    };
    const reading = (sample, part) =>
      h(
        'div.cursor',
        { class: part > 0.5 && 'late', style: `left: ${part * 100}%` },
        h(
          'div.tip',
          { role: 'status' },
          h('span.quiet', clock(sample.at)),
          series.map(({ field, label, tone }) =>
            h(
              'span.key',
              { class: tone },
              label,
              h('b', sample[field] === null ? NONE : format(sample[field])),
            ),
          ),
        ),
      );
    const index = Math.max(0, last - back);
    return h(
      'section.card.plot',
      { key: title, 'aria-label': title },
      h(
        'header',
        h('h2', title),
        h(
          'div.legend',
          series.map(({ label, tone }) => h('span.key', { class: tone }, label)),
        ),
      ),
      h('p.headline', h('strong', headline), ' ', h('span.quiet', unit)),
      h(
        'div.canvas',
        { tabindex: 0, role: 'group', 'aria-label': `${title} plot; the arrow keys read it`, ...events },
        ticks.map((tick) =>
          h('div.tick', { style: `bottom: ${height(tick) * 100}%` }, h('span', formatTick(tick))),
        ),
        h(
          'svg',
          { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', 'aria-hidden': true },
          series.map((it) => curve(it, samples, height)),
        ),
        back !== null && reading(samples[index], index / last),
      ),
      h('div.axis', h('span', `${period(last * 1000)} ago`), h('span', 'now')),
    );
  };
}

function curve({ field, tone, isFilled, hidesZero }, samples, height) {
  const runs = [[]];
  for (const [index, sample] of samples.entries()) {
    const x = ((index / (samples.length - 1)) * WIDTH).toFixed(1);
    if (sample[field] === null || (hidesZero && !sample[field])) runs.push([]);
    else runs.at(-1).push([x, ((1 - height(sample[field])) * HEIGHT).toFixed(1)]);
  }
  const path = (draw) =>
    runs
      .filter((run) => run.length)
      .map(draw)
      .join('');
  // `h0` gives a lone sample a dot.
  const line = (run) => `M${run.join('L')}h0`;
  const area = (run) => `${line(run)}V${HEIGHT}H${run[0][0]}Z`;
  return h(
    'g',
    { class: tone },
    isFilled && h('path.area', { d: path(area) }),
    h('path.line', { d: path(line) }),
  );
}

function linearScale(values) {
  const half = Math.max(2, ...values) / 2;
  const power = 10 ** Math.floor(Math.log10(half));
  const step = [1, 1.5, 2, 3, 4, 5, 6, 8, 10]
    .map((it) => it * power)
    .find((it) => it >= half && Number.isInteger(it));
  return { ticks: [0, step, 2 * step], height: (value) => value / (2 * step) };
}

/** Spans an even number of decades, so that the middle tick is a round one. */
function logarithmicScale(values) {
  const powers = values.map((value) => Math.log10(Math.max(value, 0.1)));
  const low = powers.length ? Math.floor(Math.min(...powers)) : 0;
  const step = Math.max(1, Math.ceil((Math.max(...powers) - low) / 2));
  return {
    ticks: [0, 1, 2].map((index) => 10 ** (low + index * step)),
    height: (value) => Math.max(0, Math.log10(value) - low) / (2 * step),
  };
}
