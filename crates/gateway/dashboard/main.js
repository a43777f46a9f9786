// Keeps the page that the address names fresh and drawn.

import { ApiError, get } from './api.js';
import { patch } from './dom.js';
import { currentKey, forgetKey, keepKey, takeKeyFromAddress } from './key.js';
import { onShortcut } from './keyboard.js';
import { poll } from './poll.js';
import { openPage } from './routes.js';
import { shell } from './shell.js';
import { signInScreen } from './sign-in.js';
import { applyTheme } from './theme.js';

const root = document.getElementById('root');
// `loaded` holds the page's data once it has any. `failure` is why the last refresh did not work.
const state = { page: null, cluster: null, loaded: null, failure: null };
let shouldFocusTitle = false;

const refresh = poll(async (isStale) => {
  if (currentKey() === null) return;
  const [cluster, data] = await Promise.allSettled([get('/cluster'), state.page.load?.()]);
  if (isStale()) return;
  const failure = cluster.reason ?? data.reason;
  if (failure && !(failure instanceof ApiError)) throw failure;
  if (failure?.status === 401) return signOut(failure);
  state.failure = failure;
  state.cluster = cluster.value ?? state.cluster;
  if (!failure) state.loaded = { data: data.value };
  else if (failure.status === 404) state.loaded = null;
  redraw();
});

function redraw() {
  const isSignedIn = currentKey() !== null;
  document.title = `${isSignedIn ? state.page.title : 'Sign in'} · Flame`;
  patch(root, isSignedIn ? shell(state, () => signOut(null)) : signInScreen(state.failure, signIn));
  // A screen reader then announces the new page, and Tab goes on from its top.
  const title = shouldFocusTitle && root.querySelector('h1');
  if (title) {
    shouldFocusTitle = false;
    title.focus({ preventScroll: true });
  }
}

// Removing a focused element runs its blur handler in the middle of a patch, so a page's redraw waits.
const controls = { redraw: () => queueMicrotask(redraw), refresh };

function navigate() {
  if (takeKeyFromAddress()) state.cluster = null;
  state.page = openPage(location.hash, controls);
  state.loaded = null;
  state.failure = null;
  scrollTo(0, 0);
  redraw();
  refresh();
}

function signIn(key) {
  keepKey(key);
  navigate();
}

function signOut(failure) {
  forgetKey();
  state.page = null;
  state.cluster = null;
  state.loaded = null;
  state.failure = failure;
  refresh();
  redraw();
  root.querySelector('input').focus();
}

addEventListener('hashchange', () => {
  shouldFocusTitle = true;
  navigate();
});
addEventListener('keydown', onShortcut);
applyTheme();
navigate();
