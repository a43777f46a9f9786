// A summary of the cluster.

import { activityPlots } from './activity.js';
import { get } from './api.js';
import {
  cacheCard,
  inOrder,
  noNodes,
  nodeBadge,
  tenantName,
  tenantTone,
  use,
  wholeCluster,
} from './capacity.js';
import { h } from './dom.js';
import { bytes, count, percent, plural } from './format.js';
import { leasesAmong, noSessions, sessionLink, sessionTable, timeLeft, unfinished } from './sessions.js';
import { card, choice, empty, figures, heading, meter, more, table, twoLines } from './widgets.js';

const ROWS = 5;
const WINDOWS = [
  [60, '1 min'],
  [300, '5 min'],
];
let seconds = 60;

export function overviewPage({ redraw }) {
  const plots = activityPlots(redraw);
  const setWindow = (chosen) => {
    seconds = chosen;
    redraw();
  };
  return {
    load: () => get('/cluster/sessions?limit=200'),
    view: (cluster, sessions) => [
      heading(
        'Overview',
        `${plural(cluster.open_sessions, 'open session')} on ${plural(cluster.nodes.length, 'node')}`,
        choice('Period', WINDOWS, seconds, setWindow),
      ),
      totals(cluster),
      plots(cluster, seconds),
      h(
        'div.columns',
        h('div.stack', sessionsCard(sessions, cluster.now), nodesCard(cluster.nodes)),
        h('div.stack', sharesCard(cluster.tenants), leasesCard(sessions, cluster.now), cacheCard(cluster)),
      ),
    ],
  };
}

function totals({ nodes, running, pending, totals }) {
  const { used, capacity } = wholeCluster(nodes);
  const share = (name, format) => [format(used[name]), h('small', ` of ${format(capacity[name])}`)];
  return figures(
    ['Running', count(running)],
    ['Pending', count(pending)],
    ['Succeeded', count(totals.succeeded)],
    ['Failed', count(totals.failed)],
    ['CPUs', share('cpu', count)],
    ['Memory', share('memory', bytes)],
    capacity.gpu > 0 && ['GPUs', share('gpu', count)],
  );
}

function sessionsCard(sessions, now) {
  // Those with work come first, and leases only fill what room is left, since they have a card of their own.
  const rank = (it) => {
    if (it.lease) return 2;
    return unfinished(it) ? 0 : 1;
  };
  const shown = sessions.toSorted((a, b) => rank(a) - rank(b)).slice(0, ROWS);
  return card(
    'Sessions',
    more('#/sessions', 'All sessions'),
    shown.length ? sessionTable(shown, now, { isBrief: true }) : noSessions(),
  );
}

function nodesCard(nodes) {
  const columns = [
    ['Node', (it) => h('span.name', it.name), 'wide'],
    ['State', nodeBadge],
    ['CPUs', (it) => use(it, 'cpu'), 'gauge narrow'],
    ['Memory', (it) => use(it, 'memory'), 'gauge'],
  ];
  const shown = inOrder(nodes).slice(0, ROWS);
  return card(
    'Nodes',
    more('#/nodes', 'All nodes'),
    shown.length ? table(columns, shown, (it) => it.name) : noNodes(),
  );
}

function sharesCard(tenants) {
  const all = inOrder(tenants);
  const largest = new Set(all.toSorted((a, b) => b.share - a.share).slice(0, ROWS));
  const row = (tenant, index) =>
    largest.has(tenant) &&
    meter([tenantName(tenant), h('span.quiet', ` · weight ${tenant.weight}`)], percent(tenant.share), [
      tenantTone(index),
      tenant.share,
    ]);
  return card('Shares', more('#/tenants', 'All tenants'), h('div.list', all.map(row)));
}

function leasesCard(sessions, now) {
  const shown = leasesAmong(sessions).slice(0, 3);
  return card(
    'Leases',
    more('#/leases', 'All leases'),
    shown.length
      ? h(
          'dl.rows.named',
          shown.map((it) => [
            h('dt', { key: it.id }, twoLines(sessionLink(it.id), it.application)),
            h('dd', { key: it.id }, timeLeft(it, now)),
          ]),
        )
      : empty('leases', 'No leases', 'A lease keeps one process for one caller.'),
  );
}
