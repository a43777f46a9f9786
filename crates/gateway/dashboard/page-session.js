// One session: how far it is, why it waits, and what its tasks did.

import { get, post, route } from './api.js';
import { confirmThen } from './dialog.js';
import { h } from './dom.js';
import { capital, clock, count, date, period, plural, resources } from './format.js';
import { logsPanel } from './logs.js';
import { isOpen, progress, sessionBadge, timeLeft, unfinished } from './sessions.js';
import { tasksPanel } from './tasks.js';
import { timelinePanel } from './timeline.js';
import { breadcrumb, button, card, figures, heading, notice, table } from './widgets.js';

export function sessionPage(controls, id) {
  const path = route`/cluster/sessions/${id}`;
  // Instances' ids are too long to tell apart, so the timeline and the logs number them alike.
  const labels = new Map();
  const labelOf = (instance) => {
    if (!labels.has(instance)) labels.set(instance, `#${labels.size + 1}`);
    return labels.get(instance);
  };
  const tasks = tasksPanel(path, controls);
  const timeline = timelinePanel(labelOf, tasks.reveal, controls.redraw);
  const logs = logsPanel(path, labelOf);

  const close = (session) =>
    confirmThen(
      'Close this session?',
      unfinished(session)
        ? `This cancels ${plural(unfinished(session), 'unfinished task')}, and stops the session's processes.`
        : 'It takes no more tasks, and its processes stop. Its results are kept.',
      'Close session',
      () => post(`${path}/close`).then(controls.refresh),
    );

  return {
    async load() {
      const session = await get(path);
      const [spans, page] = await Promise.all([get(`${path}/timeline`), tasks.load(session), logs.load()]);
      return { session, spans, page };
    },
    view: ({ now }, { session, spans, page }) => [
      breadcrumb('#/sessions', 'Sessions'),
      heading(
        [h('span.name', id), sessionBadge(session)],
        facts(session, now),
        isOpen(session) && button('Close session', () => close(session), { class: 'danger' }),
      ),
      notices(session, tasks.showFailures),
      counts(session, now),
      timeline(spans, now),
      tasks.view(session, page),
      logs.view(),
      session.events.length > 0 && events(session.events),
    ],
  };
}

function facts(session, now) {
  const { application, priority, slot, isolation, created, ended } = session;
  const fact = (label, value) => h('span.fact', `${label} `, h('b', value));
  return [
    fact('Application', h('a', { href: route`#/applications/${application}` }, application)),
    fact('Each instance', resources(slot)),
    fact('Isolation', capital(isolation)),
    fact('Priority', priority),
    fact('Created', date(created)),
    fact(ended ? 'Lasted' : 'Open for', period((ended ?? now) - created)),
  ];
}

function notices({ why, state, end_reason, counts }, showFailures) {
  return [
    why && notice(counts.running ? 'busy' : 'warn', 'Why tasks wait:', why),
    end_reason && notice(state === 'lost' ? 'bad' : 'busy', 'Why it ended:', end_reason),
    counts.failed > 0 &&
      notice('warn', `${plural(counts.failed, 'task')} failed.`, null, button('Show failures', showFailures)),
  ];
}

function counts(session, now) {
  const states = ['pending', 'running', 'succeeded', 'failed', 'cancelled'];
  return h(
    'section.card.summary',
    { 'aria-label': 'Progress' },
    figures(...states.map((state) => [capital(state), count(session.counts[state])])),
    h('div.list', session.lease && isOpen(session) ? timeLeft(session, now) : progress(session)),
  );
}

function events(list) {
  const columns = [
    ['Time', (it) => h('time', { title: date(it.at) }, clock(it.at))],
    ['Code', (it) => it.code],
    ['What happened', (it) => h('pre', it.message), 'wide'],
  ];
  return card(
    'Events',
    null,
    table(columns, list.toReversed(), (it) => it.at),
  );
}
