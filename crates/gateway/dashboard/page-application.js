// One application: a form that calls it, and its versions.

import { ApiError, get } from './api.js';
import { groupVersions } from './applications.js';
import { callPanel } from './call.js';
import { h } from './dom.js';
import { capital, count } from './format.js';
import { ago, badge, breadcrumb, card, heading, notice, table } from './widgets.js';

export function applicationPage(controls, name) {
  const call = callPanel(controls);
  return {
    async load() {
      const groups = groupVersions(await get('/cluster/applications'));
      const group = groups.find((it) => it.id === name || it.members.some((member) => member.name === name));
      if (!group) throw new ApiError(404, `there is no application <${name}>`);
      // Only the administrator sees such names, and a call runs in the space of the key that makes it.
      const isOwn = !group.id.startsWith('@');
      return { group, form: isOwn && (await call.load(group)) };
    },
    view: ({ now }, { group, form }) => [
      breadcrumb('#/applications', 'Applications'),
      heading(h('span.name', group.id), group.current.description),
      form
        ? call.view(group, form)
        : notice(
            'busy',
            'This application belongs to a tenant.',
            "To call it, sign in with that tenant's key.",
          ),
      versions(group, now),
    ],
  };
}

function versions({ versions, current }, now) {
  const columns = [
    current.version
      ? ['Version', (it) => [h('code', it.version), ' ', it === current && badge('current')], 'wide']
      : ['Command', (it) => h('span.gist', { title: it.command }, it.command), 'wide'],
    ['Shim', (it) => it.shim],
    ['Isolation', (it) => capital(it.isolation)],
    ['Open sessions', (it) => count(it.open_sessions), 'number'],
    ['Created', (it) => ago(it.created, now), 'number'],
  ];
  return card(
    current.version ? 'Versions' : 'Definition',
    null,
    table(columns, versions, (it) => it.name),
  );
}
