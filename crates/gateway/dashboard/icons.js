// Line icons on a 16 by 16 grid.

import { h } from './dom.js';

const PATHS = {
  overview: 'M1.5 8.5h3l2-5.5 3 10 2-4.5h3',
  sessions: 'M2 3.5h12M2 8h8M2 12.5h10.5',
  leases: 'M8 14.5a5.5 5.5 0 1 0 0-11 5.5 5.5 0 0 0 0 11zM8 6v3l2 1M6.5 1.2h3',
  applications: 'M8 1.5l6 3v7l-6 3-6-3v-7zM2 4.5l6 3 6-3M8 7.5v7',
  nodes: 'M2 2.5h12V7H2zM2 9h12v4.5H2zM4.5 4.8h.5M4.5 11.2h.5',
  tenants:
    'M6 7.5a2.5 2.5 0 1 0 0-5 2.5 2.5 0 0 0 0 5zM1.5 14a4.5 4.2 0 0 1 9 0M11 2.8a2.5 2.5 0 0 1 0 4.4M12.5 10.2c1.3.8 2 2.2 2 3.8',
  theme: 'M13.8 9.8A6 6 0 1 1 6.2 2.2a5.5 5.5 0 0 0 7.6 7.6z',
  keyboard: 'M1.5 4h13v8.5h-13zM4.2 6.8h.1M6.7 6.8h.1M9.2 6.8h.1M11.7 6.8h.1M5 9.8h6',
  leave: 'M6.5 2.5h-4v11h4M6.5 8H14M11 5l3 3-3 3',
  warning: 'M8 2l6.5 11.5h-13zM8 6.5v3M8 11.5v.1',
  info: 'M8 14.5a6.5 6.5 0 1 0 0-13 6.5 6.5 0 0 0 0 13zM8 7.5V11M8 5v.1',
  chevron: 'M6 4l4 4-4 4',
  terminal: 'M3 4.5L6.5 8 3 11.5M8.5 12H13',
};

export const icon = (name) =>
  h('svg.icon', { viewBox: '0 0 16 16', 'aria-hidden': true }, h('path', { d: PATHS[name] }));
