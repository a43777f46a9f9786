// The screen for a tab that has no key, or whose key was refused.

import { h } from './dom.js';
import { sentence } from './format.js';
import { notice } from './widgets.js';

export function signInScreen(refusal, signIn) {
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(event.target.elements.key.value);
  };
  return h(
    'main.sign-in',
    h(
      'form.card',
      { onsubmit },
      h('img', { src: 'logo.svg', alt: '' }),
      h('h1', 'Sign in to Flame'),
      h('p.quiet', 'Run ', h('code', 'flame dashboard'), ' to open this page signed in, or paste a key.'),
      refusal && notice('bad', 'The key was refused.', sentence(refusal.message)),
      h(
        'label.field',
        h('span', 'API key'),
        h('input', { name: 'key', type: 'password', required: true, autofocus: true, autocomplete: 'off' }),
      ),
      h('button.primary', 'Sign in'),
      h(
        'small.quiet',
        'The key is kept until this tab closes. An administrator makes one with ',
        h('code', 'flame key create'),
        '.',
      ),
    ),
  );
}
