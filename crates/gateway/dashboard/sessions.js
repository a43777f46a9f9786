// How a session is shown, wherever it appears.

import { route } from './api.js';
import { h } from './dom.js';
import { NONE, count, percent, period } from './format.js';
import { ago, badge, empty, link, meter, table, twoLines } from './widgets.js';

export const isOpen = (session) => ['open', 'suspending', 'suspended'].includes(session.state);
export const unfinished = ({ counts }) => counts.pending + counts.running;
export const taskTotal = ({ counts }) => Object.values(counts).reduce((sum, it) => sum + it, 0);
export const sessionLink = (id) => link(route`#/sessions/${id}`, id);

export function sessionBadge({ state, counts }) {
  if (state !== 'open') return badge(state);
  if (counts.running) return badge('running');
  return badge(counts.pending ? 'waiting' : 'idle');
}

export function progress(session) {
  const { counts } = session;
  const total = taskTotal(session);
  const done = total - unfinished(session);
  return meter(
    total ? [count(done), h('span.quiet', ` of ${count(total)}`)] : h('span.quiet', 'No tasks yet'),
    // Rounded down, so that 100% means finished.
    total > 0 && percent(Math.floor((done * 100) / total) / 100),
    ['good', counts.succeeded / total],
    ['bad', counts.failed / total],
    ['plain', counts.cancelled / total],
    ['busy', counts.running / total],
  );
}

export function timeLeft({ lease }, now) {
  const limit = `of ${period(lease.idle_timeout_ms)}`;
  if (lease.expires_at === null) return meter('In a call', null, ['busy', 1]);
  const part = (lease.expires_at - now) / lease.idle_timeout_ms;
  return meter(`${period(lease.expires_at - now)} left`, limit, [part < 0.2 ? 'warn' : 'teal', part]);
}

export const nameColumn = (title) => [title, (it) => twoLines(sessionLink(it.id), it.application), 'wide'];

export function sessionTable(sessions, now, { isBrief } = {}) {
  const failed = ({ counts }) =>
    counts.failed ? h('span.tinted.bad', count(counts.failed)) : h('span.quiet', NONE);
  return table(
    [
      nameColumn('Session'),
      ['State', sessionBadge],
      ['Progress', progress, 'gauge'],
      !isBrief && ['Running', (it) => count(it.counts.running), 'number'],
      ['Failed', failed, 'number'],
      !isBrief && ['Priority', (it) => it.priority, 'number'],
      !isBrief && ['Created', (it) => ago(it.created, now), 'number'],
    ],
    sessions,
    (it) => it.id,
  );
}

export const noSessions = () =>
  empty(
    'sessions',
    'No open sessions',
    'Work appears here as soon as it is submitted. Try:',
    'flmping -p -t 1000000',
  );

/** Those that end soonest come first. */
export function leasesAmong(sessions) {
  const end = (it) => it.lease.expires_at ?? Number.MAX_SAFE_INTEGER;
  return sessions.filter((it) => it.lease).sort((a, b) => end(a) - end(b));
}
