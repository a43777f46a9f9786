// How nodes, tenants' shares and the cache are shown.

import { h } from './dom.js';
import { NONE, bytes, count, percent } from './format.js';
import { badge, card, empty, meter } from './widgets.js';

const TENANT_TONES = ['accent', 'busy', 'teal', 'violet', 'warn'];

export const tenantName = (tenant) => tenant.name ?? 'Administrator';
export const tenantTone = (index) => TENANT_TONES[index % TENANT_TONES.length];
export const inOrder = (items) => items.toSorted((a, b) => (a.name ?? '').localeCompare(b.name ?? ''));

export function nodeBadge({ state, draining }) {
  if (state === 'Ready') return badge(draining ? 'draining' : 'ready');
  return badge(state === 'NotReady' ? 'not ready' : 'unknown');
}

/** How much of a node's `cpu`, `memory` or `gpu` is in use. */
export function use({ used, capacity }, resource) {
  if (!capacity[resource]) return h('span.quiet', NONE);
  return usage(used[resource], capacity[resource], resource === 'memory' ? bytes : count);
}

function usage(used, limit, format) {
  if (!limit) return format(used);
  return meter([format(used), h('span.quiet', ` of ${format(limit)}`)], percent(used / limit), [
    'busy',
    used / limit,
  ]);
}

/** The ready nodes, as if they were one. */
export function wholeCluster(nodes) {
  const ready = nodes.filter((node) => node.state === 'Ready');
  const sum = (read) => ready.reduce((total, node) => total + read(node), 0);
  const sums = (side) =>
    Object.fromEntries(['cpu', 'memory', 'gpu'].map((name) => [name, sum((node) => node[side][name])]));
  return {
    ready: ready.length,
    instances: sum((it) => it.instances),
    used: sums('used'),
    capacity: sums('capacity'),
  };
}

export const noNodes = () =>
  empty('nodes', 'No worker is attached', 'Tasks wait until there is one. To start one:', 'flame worker');

export function cacheCard({ cache, tenant }) {
  if (tenant !== null) return null;
  if (!cache) {
    return card(
      'Object cache',
      null,
      empty('nodes', 'No cache answers', 'Packages and large values need one:', 'flame cache'),
    );
  }
  const row = (label, used, limit) => [h('dt', label), h('dd', usage(used, limit, bytes))];
  return card(
    'Object cache',
    null,
    h(
      'dl.rows',
      row('Memory', cache.memory_bytes, cache.memory_limit),
      row('Disk', cache.disk_bytes, cache.disk_limit),
    ),
  );
}
