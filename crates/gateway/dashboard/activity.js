// The plots of throughput, latency and queue depth.

import { h } from './dom.js';
import { NONE, compact, count, duration } from './format.js';
import { plot } from './plot.js';

// The headline rate is the mean of this many seconds, so that it holds still enough to be read.
const RATE_SECONDS = 5;

export function activityPlots(redraw) {
  const counted = { format: count, formatTick: compact };
  const throughput = plot(
    {
      title: 'Throughput',
      ...counted,
      series: [
        { field: 'finished', label: 'Finished', tone: 'accent', isFilled: true },
        { field: 'failed', label: 'Failed', tone: 'bad', hidesZero: true },
      ],
    },
    redraw,
  );
  const latency = plot(
    {
      title: 'Latency',
      format: duration,
      formatTick: (ms) => (ms < 1000 ? `${ms} ms` : `${compact(ms / 1000)} s`),
      isLogarithmic: true,
      series: [
        { field: 'p50_ms', label: 'Median', tone: 'busy' },
        { field: 'p99_ms', label: 'p99', tone: 'violet' },
      ],
    },
    redraw,
  );
  const queue = plot(
    {
      title: 'Queue depth',
      ...counted,
      series: [{ field: 'queued', label: 'Unfinished', tone: 'teal', isFilled: true }],
    },
    redraw,
  );

  return (cluster, seconds) => {
    const samples = everySecond(cluster, seconds);
    const recent = samples.slice(-RATE_SECONDS);
    const rate = recent.reduce((sum, it) => sum + it.finished, 0) / RATE_SECONDS;
    const latest = samples.findLast((it) => it.p50_ms !== null);
    return h(
      'div.plots',
      throughput(samples, rate < 10 ? compact(rate) : count(rate), 'tasks/s'),
      latency(
        samples,
        latest ? duration(latest.p50_ms) : NONE,
        latest ? `p99 ${duration(latest.p99_ms)}` : 'no recent results',
      ),
      queue(samples, count(cluster.pending + cluster.running), 'tasks'),
    );
  };
}

/** The history leaves out seconds in which nothing happened, and its last second is not over. */
function everySecond({ history, now, pending, running }, seconds) {
  const bySecond = new Map(history.map((sample) => [Math.floor(sample.at / 1000), sample]));
  const first = Math.floor(now / 1000) - 1 - seconds;
  const before = history.findLast((sample) => sample.at < first * 1000);
  let queued = history.length ? (before?.queued ?? null) : pending + running;
  return Array.from({ length: seconds + 1 }, (_, index) => {
    const sample = {
      finished: 0,
      failed: 0,
      p50_ms: null,
      p99_ms: null,
      queued,
      ...bySecond.get(first + index),
    };
    queued = sample.queued;
    return { ...sample, at: (first + index) * 1000 };
  });
}
