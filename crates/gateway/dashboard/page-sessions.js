// The newest sessions, open or ended.

import { get, route } from './api.js';
import { h } from './dom.js';
import { count } from './format.js';
import { isOpen, noSessions, sessionTable } from './sessions.js';
import { choice, empty, heading, search } from './widgets.js';

const FETCHED = 1000;
const SHOWN = 100;
const STATES = [
  [false, 'Open'],
  [true, 'Ended'],
];

export function sessionsPage({ redraw, refresh }) {
  let wantsEnded = false;
  let filter = '';
  const setState = (chosen) => {
    wantsEnded = chosen;
    refresh();
  };
  const setFilter = (text) => {
    filter = text;
    redraw();
  };

  function list(sessions, now) {
    if (!sessions.length) {
      return wantsEnded
        ? empty('sessions', 'No session has ended', 'Closed, expired and lost sessions are kept here.')
        : noSessions();
    }
    const matches = sessions.filter((it) => `${it.id} ${it.application}`.toLowerCase().includes(filter));
    const limit = sessions.length === FETCHED ? ` among the newest ${count(FETCHED)}` : '';
    if (!matches.length) return empty('sessions', 'No match', `No id or application${limit} contains that.`);
    return [
      sessionTable(matches.slice(0, SHOWN), now),
      matches.length > SHOWN &&
        h('footer.quiet', `${SHOWN} of ${count(matches.length)}${limit}. Filter to find the others.`),
    ];
  }

  return {
    async load() {
      const sessions = await get(route`/cluster/sessions?closed=${wantsEnded}&limit=${FETCHED}`);
      return sessions.filter((it) => isOpen(it) !== wantsEnded);
    },
    view: (cluster, sessions) => [
      heading(
        'Sessions',
        'Each is a queue of tasks for one application',
        search('Filter sessions', setFilter),
        choice('State', STATES, wantsEnded, setState),
      ),
      h('div.card', list(sessions, cluster.now)),
    ],
  };
}
