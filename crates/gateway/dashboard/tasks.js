// A session's tasks, a page at a time, so that a million cost no more than a few.

import { get, post, route } from './api.js';
import { confirmThen } from './dialog.js';
import { h } from './dom.js';
import { NONE, clock, count, date, duration } from './format.js';
import { icon } from './icons.js';
import { taskTotal } from './sessions.js';
import { badge, block, button, card, choice, empty, table } from './widgets.js';

const PAGE = 10;
const FILTERS = [
  [false, 'All'],
  [true, 'Failed'],
];

export function tasksPanel(path, { redraw, refresh }) {
  // `trail` holds where the earlier pages began, since failed tasks can only be read forwards.
  let query = { failed: false, from: 1, trail: [] };
  // The id of the task whose details show, or 'first'.
  let opened = null;
  let latest = {};

  async function show(changes, open = null) {
    query = { ...query, ...changes };
    opened = open;
    await refresh();
  }

  async function bringIntoView(changes, open) {
    await show({ trail: [], ...changes }, open);
    document.querySelector('[aria-expanded=true]')?.focus({ preventScroll: true });
    document.querySelector('section[aria-label=Tasks]')?.scrollIntoView({ block: 'nearest' });
  }

  /** Finished tasks never change, and finding failures among millions is work, so this asks only when it must. */
  async function load({ counts }) {
    const asked = query;
    const stamp = asked.failed ? counts.failed : JSON.stringify(counts);
    if (latest.query === asked) {
      const isUpToDate = latest.stamp === stamp ? hasAllEnded(latest) : isFinal(latest);
      if (isUpToDate) return latest;
    }
    const page = await get(path + route`/tasks?from=${asked.from}&limit=${PAGE}&failed=${asked.failed}`);
    latest = { ...page, query: asked, stamp };
    return latest;
  }

  const isOpened = (task, page) => opened === task.id || (opened === 'first' && task === page.tasks[0]);

  function toggle(task, page) {
    const flip = () => {
      opened = isOpened(task, page) ? null : task.id;
      redraw();
    };
    const props = { class: 'toggle', 'aria-expanded': isOpened(task, page), 'aria-label': `Task ${task.id}` };
    return button([icon('chevron'), count(task.id)], flip, props);
  }

  function cancelButton(task) {
    const cancel = () =>
      confirmThen(
        `Cancel task ${count(task.id)}?`,
        'It is stopped if it has started. The session stays open.',
        'Cancel task',
        () => post(`${path}/tasks/${task.id}/cancel`).then(refresh),
      );
    return (
      !task.ended && button('Cancel', cancel, { class: 'small', 'aria-label': `Cancel task ${task.id}` })
    );
  }

  function pager(session, { tasks, next, query: { failed, from, trail } }) {
    const total = taskTotal(session);
    const step = (label, isPossible, changes) => {
      const onclick = () => {
        if (isPossible) show(changes);
      };
      return button(label, onclick, { class: 'small', 'aria-disabled': !isPossible });
    };
    const previous = { from: failed ? trail.at(-1) : Math.max(1, from - PAGE), trail: trail.slice(0, -1) };
    const first = trail.length * PAGE + 1;
    const range = failed
      ? `${count(first)}–${count(first + tasks.length - 1)} of ${count(session.counts.failed)} failed`
      : `${count(tasks[0]?.id)}–${count(tasks.at(-1)?.id)} of ${count(total)}`;
    return h(
      'footer',
      h('span.quiet', tasks.length > 0 && range),
      h(
        'div.tools',
        step('First', from > 1, { from: 1, trail: [] }),
        step('Previous', from > 1, previous),
        step('Next', next !== null && !(failed && first + tasks.length > session.counts.failed), {
          from: next,
          trail: [...trail, from],
        }),
        !failed && step('Last', next !== null, { from: Math.max(1, total - PAGE + 1) }),
      ),
    );
  }

  function goTo(event) {
    event.preventDefault();
    const id = Number(event.target.elements.task.value.replaceAll(',', ''));
    if (id > 0) bringIntoView({ failed: false, from: id }, id);
  }

  function view(session, page) {
    const columns = [
      ['Task', (it) => toggle(it, page)],
      ['State', (it) => badge(it.state === 'Succeed' ? 'succeeded' : it.state.toLowerCase())],
      ['Result', gist, 'wide'],
      ['Accepted', (it) => h('time', { title: date(it.created) }, clock(it.created)), 'number'],
      ['Latency', (it) => (it.ended ? duration(it.ended - it.created) : h('span.quiet', NONE)), 'number'],
      page.tasks.some((it) => !it.ended) && ['Action', cancelButton, 'number'],
    ];
    const field = {
      name: 'task',
      type: 'search',
      inputmode: 'numeric',
      pattern: '[0-9,]{1,15}',
      autocomplete: 'off',
    };
    return card(
      'Tasks',
      [
        h(
          'form',
          { onsubmit: goTo },
          h('input', { ...field, placeholder: 'Go to task', 'aria-label': 'Go to task' }),
        ),
        choice('Tasks shown', FILTERS, page.query.failed, (failed) =>
          show({ failed, from: 1, trail: [] }, failed ? 'first' : null),
        ),
      ],
      page.tasks.length
        ? table(
            columns,
            page.tasks,
            (it) => it.id,
            (it) => isOpened(it, page) && details(it, session),
          )
        : nothing(session, page.query),
      taskTotal(session) > 0 && pager(session, page),
    );
  }

  return {
    load,
    view,
    showFailures: () => bringIntoView({ failed: true, from: 1 }, 'first'),
    reveal: (id) => bringIntoView({ failed: false, from: id }, id),
  };
}

const hasAllEnded = (page) => page.tasks.every((task) => task.ended);
const isFinal = (page) => !page.query.failed && page.next !== null && hasAllEnded(page);

/** Pickles and other bytes arrive as lossy text, which would only be noise. */
const isBinary = (text) => text.includes('\ufffd') || text.includes('\0');

function gist({ error, output }) {
  if (error) return h('span.gist.tinted.bad', error.trim().split('\n').at(-1));
  return output && !isBinary(output)
    ? h('span.gist', output)
    : h('span.quiet', output ? 'Binary data' : NONE);
}

function details(task, session) {
  const payload = (label, text) =>
    text ? block(isBinary(text) ? `${label} (binary, shown as text)` : label, text) : null;
  const parts = [
    task.state === 'Pending' && session.why && block('Why it waits', session.why),
    task.error && block(task.code ?? 'Error', task.error, 'bad'),
    payload('Input', task.input),
    payload('Output', task.output),
  ].filter(Boolean);
  return h('div.blocks', parts.length ? parts : h('p.quiet', 'It has no input and no output.'));
}

function nothing(session, { failed, from }) {
  const total = taskTotal(session);
  if (failed && !session.counts.failed) {
    return empty('sessions', 'No task has failed', 'Failures appear here with their tracebacks.');
  }
  if (!total) return empty('sessions', 'No tasks yet', 'Tasks appear here as they are submitted.');
  if (from > total) {
    return empty('sessions', `There is no task ${count(from)}`, `The last one is ${count(total)}.`);
  }
  return empty(
    'sessions',
    'These tasks are no longer kept',
    'The cluster drops old results to stay within its limits.',
  );
}
