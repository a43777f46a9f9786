// Needs a cluster with the app deployed.
import assert from 'node:assert/strict';
import { it } from 'node:test';

import {
  Client,
  SessionEndedError,
  SessionExpiredError,
  SessionNotFoundError,
  TaskCancelledError,
  TaskFailedError,
  WorkerLostError,
} from 'flame-sdk';

import { APP, eventually, FOR_EVER, open } from './support.mjs';

const client = new Client();
const { sessions } = client;

it('takes the session in the parameters or in the options', async (t) => {
  const set = { app: APP, function: 'set_value', input: { key: 'k', value: 'v' } };
  const get = { app: APP, function: 'get_value', input: { key: 'k' } };
  const first = await client.run({ ...set, session: 'new', session_timeout: 500 });
  const second = await client.run(get, { session: 'new', sessionTimeout: 400 });
  const ids = [first.session_id, second.sessionId];
  t.after(() => Promise.all(ids.map((id) => sessions.end(id))));
  assert.equal(second.output.value, null);
  assert.equal((await client.run(get, { session: ids[0] })).output.value, 'v');
  assert.equal((await client.run({ ...get, session: ids[0] })).output.value, 'v');
  assert.deepEqual(
    await Promise.all(ids.map(async (id) => (await sessions.get(id)).idleTimeout)),
    [500, 400],
  );
});

it('describes, lists, extends and ends a session', async (t) => {
  const { id } = await open(t, client);
  const isListed = async () => (await sessions.list()).some((info) => info.id === id && info.callCount === 1);
  const info = await sessions.get(id);
  assert.deepEqual([info.status, info.callCount, info.call_count], ['active', 1, 1]);
  assert.ok(Array.isArray(await sessions.list()) && (await isListed()));
  await eventually(
    async () => Date.parse((await sessions.keepalive(id)).expiresAt) > Date.parse(info.expiresAt),
  );
  await sessions.end(id);
  assert.deepEqual([(await sessions.get(id)).status, await isListed()], ['ended', false]);
});

it('calls the default function or a named one through a handle', async (t) => {
  const session = await open(t, client);
  assert.equal((await session.call({ text: 'hello' })).output.text, 'hello');
  assert.equal((await session.call()).sessionId, session.id);
  const before = await session.call('process');
  await assert.rejects(session.call('get_value', {}), { name: 'TaskFailedError', message: /key/ });
  assert.deepEqual((await session.call('process')).output, before.output);
  assert.equal((await session.keepalive()).callCount, 6);
  await session[Symbol.asyncDispose]();
  assert.equal((await session.info()).status, 'ended');
});

it("keeps the function in a handle's app name as its default", async (t) => {
  const session = await client.session(`${APP}@latest:process`);
  t.after(() => session.end());
  assert.equal((await session.call()).output.setups, 1);
});

it('ends a session whose first call fails', async () => {
  const error = await client.session(APP, { function: 'fail' }).catch((error) => error);
  assert.ok(error instanceof TaskFailedError);
  assert.equal((await sessions.get(error.task.sessionId)).status, 'ended');
});

it('throws SessionNotFoundError', async () => {
  await assert.rejects(client.run({ app: APP, session: 'sess_absent' }), SessionNotFoundError);
  for (const method of ['get', 'keepalive', 'end']) {
    await assert.rejects(sessions[method]('sess_absent'), SessionNotFoundError);
  }
});

it('throws SessionExpiredError', async (t) => {
  const session = await open(t, client, { sessionTimeout: 1 });
  await eventually(async () => (await session.info()).status === 'expired');
  await assert.rejects(session.call(), SessionExpiredError);
  await assert.rejects(session.keepalive(), { code: 'SESSION_EXPIRED', statusCode: 410 });
});

it('cancels the call under way at the end, then throws SessionEndedError', async (t) => {
  const session = await open(t, client);
  await assert.rejects(
    session.call('sleep', FOR_EVER, { onUpdate: () => session.end() }),
    TaskCancelledError,
  );
  await assert.rejects(session.call(), SessionEndedError);
  await assert.rejects(session.keepalive(), SessionEndedError);
});

it('throws WorkerLostError for the call that died and for later ones', async (t) => {
  const session = await open(t, client);
  await assert.rejects(session.call('crash'), WorkerLostError);
  await assert.rejects(session.call(), WorkerLostError);
  assert.match((await session.info()).endReason, /17/);
});
