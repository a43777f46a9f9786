// Who holds how much of the cluster.

import { inOrder, tenantName, tenantTone } from './capacity.js';
import { h } from './dom.js';
import { count, percent, quota, resources } from './format.js';
import { empty, heading, meter, table } from './widgets.js';

export function tenantsPage() {
  return {
    view(cluster) {
      const tenants = inOrder(cluster.tenants);
      const columns = [
        ['Tenant', (it) => h('span.name', tenantName(it)), 'wide'],
        [
          'Share',
          (it) => meter(percent(it.share), null, [tenantTone(tenants.indexOf(it)), it.share]),
          'gauge',
        ],
        ['Weight', (it) => it.weight, 'number'],
        ['Holds', (it) => resources(it.held)],
        ['Quota', (it) => (it.quota ? quota(it.quota) : h('span.quiet', 'No limit'))],
        ['Sessions', (it) => count(it.open_sessions), 'number'],
        ['Running', (it) => count(it.running), 'number'],
        ['Pending', (it) => count(it.pending), 'number'],
      ];
      const isAlone = cluster.tenant === null && tenants.length === 1;
      const advice = 'To give a team its own applications, sessions and share, make it a key:';
      return [
        heading(
          'Tenants',
          'A share is the largest part held of any one resource. Busy tenants get shares in proportion to their weights',
        ),
        h('div.card', table(columns, tenants, tenantName)),
        isAlone &&
          h('div.card', empty('tenants', 'No tenant has work', advice, 'flame key create --tenant NAME')),
      ];
    },
  };
}
