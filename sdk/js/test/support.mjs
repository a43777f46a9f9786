import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

/** tests/acceptance/lease_app, which tests/js deploys before it runs these files. */
export const APP = 'lease-demo';

/** Long enough that a call which sleeps for it ends only by being stopped. */
export const FOR_EVER = { seconds: 3600 };

export async function eventually(check) {
  const giveUp = performance.now() + 60_000;
  while (!(await check())) {
    if (performance.now() > giveUp) throw new Error(`still waiting for ${check}`);
    await sleep(20);
  }
}

/** Opens a session that is ended after the test. */
export async function open(t, client, options = {}) {
  const session = await client.session(APP, { sessionTimeout: 600, ...options });
  t.after(() => session.end());
  return session;
}

/** A loopback server that gives each request to the next of `replies`, repeating the last. */
export async function scriptedServer(t, ...replies) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const body = await json(request).catch(() => undefined);
    requests.push({ line: `${request.method} ${request.url}`, headers: request.headers, body });
    replies[Math.min(requests.length, replies.length) - 1](response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  return { baseUrl: `http://127.0.0.1:${server.address().port}`, requests };
}

export const data = (value) => (response) => response.end(JSON.stringify({ data: value }));
