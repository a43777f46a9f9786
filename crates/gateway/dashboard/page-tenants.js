// Who holds how much of the cluster.

import { inOrder, tenantName, tenantTone } from './capacity.js';
import { h } from './dom.js';
import { count, percent, resources } from './format.js';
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
        ['Quota', (it) => (it.quota ? resources(it.quota) : h('span.quiet', 'No limit'))],
        ['Sessions', (it) => count(it.open_sessions), 'number'],
        ['Running', (it) => count(it.running), 'number'],
        ['Pending', (it) => count(it.pending), 'number'],
      ];
      const advice =
        cluster.tenant === null
          ? ['To give a team a space of its own, make it a key:', 'flame key create --tenant NAME']
          : ['Your share appears here while you have an open session.'];
      return [
        heading(
          'Tenants',
          'A share is the largest part that a tenant holds of any one resource. Busy tenants get shares in proportion to their weights',
        ),
        h(
          'div.card',
          tenants.length
            ? table(columns, tenants, tenantName)
            : empty('tenants', 'No tenant has work', ...advice),
        ),
      ];
    },
  };
}
