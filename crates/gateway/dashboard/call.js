// Calls an app with what was typed into its form, and follows the call to its end.

import { get, post, route } from './api.js';
import { callName } from './applications.js';
import { h } from './dom.js';
import { duration, sentence } from './format.js';
import { jsonField, objectText, schemaForm } from './schema-form.js';
import { sessionLink } from './sessions.js';
import { badge, block, button, card, empty, notice } from './widgets.js';

const STATUSES = {
  2: 'queued',
  7: 'running',
  8: 'cancelling',
  10: 'succeeded',
  11: 'failed',
  12: 'cancelled',
};
const LEASE_SECONDS = 300;
// Most calls are over by then, so their results need not wait for the next refresh.
const QUICK_CALL_MS = 150;
const isOver = (task) => task.status >= 10;

export function callPanel({ redraw, refresh }) {
  // `session` is '' for a stateless call, 'new', or `lease`: the last one that this form opened.
  const chosen = { version: null, function: null, session: '' };
  const setup = jsonField('setup', 'Setup', 'A JSON object, given to the app when its process starts.');
  let task = null;
  let lease = null;
  let refusal = null;
  let isSending = false;

  const target = ({ versions, current }) => versions.find((it) => it.version === chosen.version) ?? current;

  async function load(group) {
    const name = callName(target(group));
    const followed = task;
    const [app, update] = await Promise.all([
      get(`/apps/${name.split('/').map(encodeURIComponent).join('/')}`),
      followed && !isOver(followed) ? get(route`/tasks/${followed.id}`) : followed,
    ]);
    if (task === followed) task = update;
    return app.version;
  }

  async function attempt(request) {
    if (isSending) return;
    isSending = true;
    refusal = null;
    redraw();
    try {
      task = await request();
      if (task.session_id && chosen.session === 'new') {
        lease = task.session_id;
        chosen.session = lease;
      }
    } catch (error) {
      task = null;
      refusal = error;
    }
    isSending = false;
    redraw();
    setTimeout(refresh, QUICK_CALL_MS);
  }

  function select(label, name, options, value) {
    const onchange = (event) => {
      chosen[name] = event.target.value;
      if (name === 'version') {
        if (chosen.session === lease) chosen.session = 'new';
        lease = null;
      }
      redraw();
      refresh();
    };
    const option = ([id, text]) => h('option', { key: id, value: id, selected: id === value }, text);
    return h('label.field', { key: name }, h('span', label), h('select', { onchange }, options.map(option)));
  }

  function form(group, { functions, default_function }) {
    const names = Object.keys(functions);
    const called = [chosen.function, default_function, names[0]].find((it) => names.includes(it));
    const schema = functions[called]?.input_schema ?? {};
    const input = schemaForm(schema);
    const onsubmit = (event) => {
      event.preventDefault();
      const { elements } = event.target;
      const body = objectText([
        ['app', JSON.stringify(callName(target(group)))],
        ['function', JSON.stringify(called)],
        ['input', input.read(elements)],
        ['setup', setup.read(elements)],
        ['session', chosen.session ? JSON.stringify(chosen.session) : undefined],
        ['session_timeout', chosen.session === 'new' ? `${LEASE_SECONDS}` : undefined],
      ]);
      attempt(() => post('/apps/run', body));
    };
    const onkeydown = (event) => {
      if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) event.currentTarget.requestSubmit();
    };
    const sessionOptions = [
      ['', 'A shared process'],
      ['new', 'A new lease'],
      ...(lease ? [[lease, 'The same lease']] : []),
    ];
    return h(
      'form.form',
      { onsubmit, onkeydown },
      h(
        'div.side-by-side',
        select(
          'Function',
          'function',
          names.map((it) => [it, it]),
          called,
        ),
        group.versions.length > 1 &&
          select(
            'Version',
            'version',
            group.versions.map((it) => [it.version, it.version]),
            target(group).version,
          ),
        select('Run in', 'session', sessionOptions, chosen.session),
      ),
      group.current.version && functions[called]?.description && h('p.quiet', functions[called].description),
      h('div.fields', { key: JSON.stringify(schema) }, input.view),
      h('details', h('summary', 'Setup values'), setup.view),
      h(
        'div.tools',
        h('button.primary', { 'aria-disabled': isSending }, 'Run'),
        h('span.quiet', h('kbd', 'Ctrl'), ' ', h('kbd', 'Enter')),
      ),
    );
  }

  function result() {
    if (refusal) {
      return card(
        'Result',
        null,
        h('div.form', notice('bad', 'The call was refused.', sentence(refusal.message))),
      );
    }
    if (!task) {
      return card(
        'Result',
        null,
        empty(
          'terminal',
          'No call yet',
          'Fill in the form and run it. What the app returns or yields appears here.',
        ),
      );
    }
    const cancel = () => attempt(() => post(route`/tasks/${task.id}/cancel`));
    // A task's id is `task_SESSION_NUMBER`.
    const session = task.id.slice(task.id.indexOf('_') + 1, task.id.lastIndexOf('_'));
    return card(
      'Result',
      [
        isOver(task)
          ? h('span.quiet', duration(Date.parse(task.updated_at) - Date.parse(task.created_at)))
          : button('Cancel', cancel, { class: 'small' }),
        h('span', { role: 'status' }, badge(STATUSES[task.status])),
      ],
      h(
        'div.form',
        task.error && block('Error', task.error, 'bad'),
        (task.output !== null || STATUSES[task.status] === 'succeeded') &&
          block('Output', JSON.stringify(task.output, null, 2)),
        h('p.quiet', 'Logs and timeline: ', sessionLink(session)),
      ),
    );
  }

  return { load, view: (group, app) => h('div.halves', card('Call', null, form(group, app)), result()) };
}
