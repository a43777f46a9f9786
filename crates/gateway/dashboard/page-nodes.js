// The workers and the cache, and how much of each is in use.

import { cacheCard, inOrder, noNodes, nodeBadge, use, wholeCluster } from './capacity.js';
import { h } from './dom.js';
import { count, plural, resources } from './format.js';
import { heading, table } from './widgets.js';

export function nodesPage() {
  return {
    view(cluster) {
      const { ready, capacity } = wholeCluster(cluster.nodes);
      const columns = [
        ['Node', (it) => h('span.name', { title: it.name }, it.name), 'wide'],
        ['State', nodeBadge],
        ['CPUs', (it) => use(it, 'cpu'), 'gauge'],
        ['Memory', (it) => use(it, 'memory'), 'gauge'],
        cluster.nodes.some((it) => it.capacity.gpu) && ['GPUs', (it) => use(it, 'gpu'), 'gauge narrow'],
        ['Instances', (it) => count(it.instances), 'number'],
      ];
      return [
        heading(
          'Nodes',
          ready ? `${plural(ready, 'ready node')}, with ${resources(capacity)}` : 'No node is ready',
        ),
        h(
          'div.card',
          cluster.nodes.length ? table(columns, inOrder(cluster.nodes), (it) => it.name) : noNodes(),
        ),
        cacheCard(cluster),
      ];
    },
  };
}
