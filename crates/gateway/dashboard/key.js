// The API key. It lasts as long as the tab, and is never left in the address bar or the history.

const ITEM = 'flame-key';

export const currentKey = () => sessionStorage.getItem(ITEM);
export const keepKey = (key) => sessionStorage.setItem(ITEM, key.trim());
export const forgetKey = () => sessionStorage.removeItem(ITEM);

/** Takes the key from the `#key=KEY` that `flame dashboard` opens. Returns whether there was one. */
export function takeKeyFromAddress() {
  if (!location.hash.startsWith('#key=')) return false;
  keepKey(new URLSearchParams(location.hash.slice(1).replaceAll('+', '%2B')).get('key'));
  history.replaceState(null, '', `${location.pathname}#/`);
  return true;
}
