// Which page an address shows.
//
// A page is a function of `{ redraw, refresh }` and the name in its address. It returns `view(cluster, data)`
// and, if it needs more than the cluster's summary, `load()`, which gives that data about once a second.

import { applicationPage } from './page-application.js';
import { applicationsPage } from './page-applications.js';
import { leasesPage } from './page-leases.js';
import { nodesPage } from './page-nodes.js';
import { overviewPage } from './page-overview.js';
import { sessionPage } from './page-session.js';
import { sessionsPage } from './page-sessions.js';
import { tenantsPage } from './page-tenants.js';

export const SECTIONS = [
  { name: 'overview', title: 'Overview', href: '#/', list: overviewPage },
  { name: 'sessions', title: 'Sessions', href: '#/sessions', list: sessionsPage, item: sessionPage },
  { name: 'leases', title: 'Leases', href: '#/leases', list: leasesPage },
  {
    name: 'applications',
    title: 'Applications',
    href: '#/applications',
    list: applicationsPage,
    item: applicationPage,
  },
  { name: 'nodes', title: 'Nodes', href: '#/nodes', list: nodesPage },
  { name: 'tenants', title: 'Tenants', href: '#/tenants', list: tenantsPage },
];

/** An address that names nothing shows the overview. */
export function openPage(hash, controls) {
  const [, name, encoded] = hash.split('/');
  const section = SECTIONS.find((it) => it.name === name) ?? SECTIONS[0];
  const item = section.item && encoded && decode(encoded);
  const page = item ? section.item(controls, item) : section.list(controls);
  return { ...page, section, address: hash, title: item || section.title };
}

function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
