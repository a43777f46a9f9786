// Open leases, and how long each has left.

import { get } from './api.js';
import { h } from './dom.js';
import { capital, count, resources } from './format.js';
import { leasesAmong, nameColumn, taskTotal, timeLeft } from './sessions.js';
import { ago, empty, heading, table } from './widgets.js';

export function leasesPage() {
  return {
    load: async () => leasesAmong(await get('/cluster/sessions?limit=1000')),
    view({ now }, leases) {
      const columns = [
        nameColumn('Lease'),
        ['Idle time', (it) => timeLeft(it, now), 'gauge'],
        ['Calls', (it) => count(taskTotal(it)), 'number'],
        ['Reserves', (it) => resources(it.slot)],
        ['Isolation', (it) => capital(it.isolation)],
        ['Opened', (it) => ago(it.created, now), 'number'],
      ];
      return [
        heading('Leases', 'Each keeps one process for one caller, until it has been idle for too long'),
        h(
          'div.card',
          leases.length
            ? table(columns, leases, (it) => it.id)
            : empty(
                'leases',
                'No leases',
                "Open one from an application's page, or run:",
                "flame app run APP --session new --input '{}'",
              ),
        ),
      ];
    },
  };
}
