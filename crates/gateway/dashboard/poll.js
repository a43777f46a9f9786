// Repeats a refresh about once a second, one at a time, and only while the tab can be seen.

const PERIOD_MS = 1000;

/** Returns a function that refreshes at once. `refresh` is told how to ask whether a later one has begun. */
export function poll(refresh) {
  let timer;
  let latest = 0;

  async function now() {
    clearTimeout(timer);
    if (document.hidden) return;
    latest += 1;
    const number = latest;
    const isStale = () => number !== latest;
    try {
      await refresh(isStale);
    } finally {
      if (!isStale()) timer = setTimeout(now, PERIOD_MS);
    }
  }

  document.addEventListener('visibilitychange', now);
  return now;
}
