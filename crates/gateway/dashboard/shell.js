// What surrounds every page: navigation, who is signed in, and whether the cluster answers.

import { h } from './dom.js';
import { clock, sentence } from './format.js';
import { icon } from './icons.js';
import { showShortcuts } from './keyboard.js';
import { SECTIONS } from './routes.js';
import { switchTheme } from './theme.js';
import { button, more, notice } from './widgets.js';

export function shell(state, signOut) {
  const { page, cluster, failure } = state;
  const isCutOff = Boolean(failure) && (failure.status === 0 || failure.status >= 500);
  const tab = (section) =>
    h(
      'a',
      { href: section.href, 'aria-current': section === page.section ? 'page' : null },
      icon(section.name),
      section.title,
    );
  const tool = (symbol, label, act) => button(icon(symbol), act, { 'aria-label': label, title: label });
  const [tone, status] = connectionStatus(cluster, isCutOff);
  return h(
    'div.shell',
    button('Skip to the page', () => document.querySelector('h1')?.focus(), { class: 'skip' }),
    h(
      'aside',
      h(
        'div.brand',
        h('img', { src: 'logo.svg', alt: '' }),
        h(
          'div.lines',
          h('strong', 'Flame'),
          h('span.quiet', cluster && `${cluster.name} · v${cluster.version}`),
        ),
      ),
      h('nav', { 'aria-label': 'Sections' }, SECTIONS.map(tab)),
      h(
        'footer',
        h(
          'div.lines',
          h('span.status', { class: tone, role: 'status' }, status),
          h(
            'span.quiet',
            cluster && (cluster.tenant === null ? 'Administrator' : `Tenant ${cluster.tenant}`),
          ),
        ),
        tool('theme', 'Switch between light and dark', switchTheme),
        tool('keyboard', 'Keyboard shortcuts', showShortcuts),
        tool('leave', 'Sign out', signOut),
      ),
    ),
    h('main', content(state, isCutOff)),
  );
}

function connectionStatus(cluster, isCutOff) {
  if (isCutOff) return ['bad', 'Disconnected'];
  if (cluster) return ['good', 'Live'];
  return [null, 'Connecting'];
}

function content({ page, cluster, loaded, failure }, isCutOff) {
  if (loaded) {
    const advice = `This is how things stood at ${clock(cluster.now)}. Trying again every second.`;
    return [
      failure && notice('bad', sentence(failure.message), advice),
      h('div.page', { key: page.address, class: failure && 'stale' }, page.view(cluster, loaded.data)),
    ];
  }
  if (!failure) return h('p.loading', 'Loading…');
  return h(
    'div.empty.whole',
    icon('warning'),
    h('h1', { tabindex: -1 }, isCutOff ? 'Cannot reach the cluster' : 'Nothing to show here'),
    h('p', sentence(failure.message)),
    isCutOff
      ? [h('p', 'Trying again every second. To see whether it is running:'), h('code', 'flame status')]
      : more(page.section.href, page.section.title),
  );
}
