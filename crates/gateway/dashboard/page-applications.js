// Every application, at its current version.

import { get, route } from './api.js';
import { groupVersions } from './applications.js';
import { h } from './dom.js';
import { NONE, capital, count } from './format.js';
import { ago, empty, heading, link, search, table, twoLines } from './widgets.js';

export function applicationsPage({ redraw }) {
  let filter = '';
  const setFilter = (text) => {
    filter = text;
    redraw();
  };
  const version = ({ current, versions }) =>
    current.version
      ? [
          h('code', current.version),
          versions.length > 1 && h('span.quiet', ` and ${versions.length - 1} more`),
        ]
      : h('span.quiet', NONE);

  return {
    load: async () => groupVersions(await get('/cluster/applications')),
    view({ now }, groups) {
      const columns = [
        [
          'Application',
          (it) => twoLines(link(route`#/applications/${it.id}`, it.id), it.current.description),
          'wide',
        ],
        ['Version', version],
        ['Shim', (it) => it.current.shim],
        ['Isolation', (it) => capital(it.current.isolation)],
        ['Open sessions', (it) => count(it.openSessions), 'number'],
        ['Created', (it) => ago(it.current.created, now), 'number'],
      ];
      const shown = groups.filter((it) => it.id.toLowerCase().includes(filter));
      return [
        heading(
          'Applications',
          'The code that sessions run. Open one to see its versions, or to call it',
          search('Filter applications', setFilter),
        ),
        h(
          'div.card',
          shown.length
            ? table(columns, shown, (it) => it.id)
            : empty('applications', 'No such application', 'To add one, run:', 'flame app deploy DIRECTORY'),
        ),
      ];
    },
  };
}
