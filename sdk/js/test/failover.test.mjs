// A list of managers, played by scripted servers.
import assert from 'node:assert/strict';
import { it } from 'node:test';

import { Client, TaskStatus } from 'flame-sdk';

import { data, scriptedServer } from './support.mjs';

const ready = (response) => response.end();
const standsBy = (response) => response.writeHead(503).end();
const dies = (response) => response.destroy();
const accepted = data({ id: 't', status: TaskStatus.Queued });
const line = (status) => (response) => response.end(`${JSON.stringify({ id: 't', status })}\n`);

async function connect(t, scripts, options = {}) {
  const servers = await Promise.all(scripts.map((replies) => scriptedServer(t, ...replies)));
  const baseUrl = servers.map((server) => server.baseUrl).join();
  const sent = () =>
    servers.map(({ requests }) => requests.map((it) => it.line).filter((it) => !/readyz/.test(it)));
  return { client: new Client({ baseUrl, apiKey: 'key', ...options }), sent, servers };
}

it('sends a call and its key only to the leader, and waits for there to be one', async (t) => {
  const { client, sent, servers } = await connect(t, [[dies], [standsBy], [standsBy, ready, accepted]]);
  assert.equal((await client.submit({ app: 'a' })).id, 't');
  assert.deepEqual(sent(), [[], [], ['POST /apps/run']]);
  const keys = servers.flatMap(({ requests }) => requests.map(({ headers }) => headers.authorization));
  assert.deepEqual(keys.filter(Boolean), ['Bearer key']);
});

it('sends a safe request again when the leader goes', async (t) => {
  for (const goes of [dies, standsBy]) {
    const { client, sent } = await connect(t, [
      [ready, goes],
      [ready, data([])],
    ]);
    assert.deepEqual(await client.sessions.list(), []);
    assert.deepEqual(sent(), [['GET /sessions'], ['GET /sessions']]);
  }
});

it('never sends a call again', async (t) => {
  for (const goes of [dies, standsBy]) {
    const { client, sent } = await connect(t, [
      [ready, goes],
      [ready, accepted],
    ]);
    await assert.rejects(client.submit({ app: 'a' }));
    assert.deepEqual(sent(), [['POST /apps/run'], []]);
  }
});

it('follows a task to the next leader', async (t) => {
  const { client } = await connect(t, [
    [ready, line(TaskStatus.Running), dies],
    [ready, line(TaskStatus.Completed)],
  ]);
  assert.equal((await client.tasks.wait('t')).status, TaskStatus.Completed);
});

it('names every manager when none leads', async (t) => {
  const { client, servers } = await connect(t, [[dies], [standsBy]], { reconnectTimeout: 0 });
  const message = new RegExp(
    `no manager is ready .${servers[0].baseUrl}: .+; ${servers[1].baseUrl}: status 503`,
  );
  await assert.rejects(client.sessions.list(), { code: 'unreachable', message });
});

it('sends no call that was aborted while there was no leader', async (t) => {
  const stop = new AbortController();
  const abortThenLead = (response) => {
    stop.abort(new Error('enough'));
    ready(response);
  };
  const { client, sent } = await connect(t, [[standsBy], [abortThenLead, accepted]]);
  await assert.rejects(client.run({ app: 'a' }, { signal: stop.signal }), /enough/);
  assert.deepEqual(sent(), [[], []]);
});
