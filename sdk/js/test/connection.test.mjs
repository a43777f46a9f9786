// Faults on the way to the cluster, played by a scripted server.
import assert from 'node:assert/strict';
import { EventEmitter, getEventListeners, once } from 'node:events';
import { it } from 'node:test';

import { Client, TaskStatus } from 'flame-sdk';

import { data, eventually, scriptedServer } from './support.mjs';

const { Queued, Running, Completed } = TaskStatus;
const line = (status, output = null) => `${JSON.stringify({ id: 't', status, output })}\n`;
const accepted = data({ id: 't', status: Queued });
const closesAfter = (text) => (response) => response.end(text);
const breaksAfter = (text) => (response) => response.write(text, () => response.destroy());
const answers = (status, text) => (response) => response.writeHead(status).end(text);

async function connect(t, replies, options = {}) {
  const { baseUrl, requests } = await scriptedServer(t, ...replies);
  const client = new Client({ baseUrl, apiKey: 'key', ...options });
  return { client, sent: () => requests.map((request) => request.line) };
}

it('reconnects after a close, a break and a bad gateway, without repeating the call or an update', async (t) => {
  const { client, sent } = await connect(t, [
    accepted,
    closesAfter(line(Running, 1) + line(Running, 1)),
    breaksAfter(line(Running, 1) + line(Running, 2).slice(0, 9)),
    answers(502, '<h1>Bad Gateway</h1>'),
    closesAfter(line(Running, 2) + line(Completed, 3)),
  ]);
  const seen = [];
  const task = await client.run({ app: 'a' }, { onUpdate: ({ output }) => seen.push(output) });
  assert.deepEqual([seen, task.output], [[1, 2, 3], 3]);
  assert.deepEqual(sent(), ['POST /apps/run', ...Array(4).fill('GET /tasks/t/stream')]);
});

it('joins a line that is split inside a character', async (t) => {
  const bytes = Buffer.from(line(Running) + line(Completed, 'a\u2028€'));
  const middle = bytes.indexOf('€') + 1;
  let sendRest;
  const split = (response) => {
    response.write(bytes.subarray(0, middle));
    sendRest = () => response.end(bytes.subarray(middle));
  };
  const { client } = await connect(t, [split]);
  const task = await client.tasks.wait('t', { onUpdate: ({ status }) => status === Running && sendRest() });
  assert.equal(task.output, 'a\u2028€');
});

it('gives up on a cluster that stays out of reach', async (t) => {
  for (const reply of [(response) => response.destroy(), closesAfter('')]) {
    const { client, sent } = await connect(t, [reply], { reconnectTimeout: 0.1 });
    await assert.rejects(client.tasks.wait('t'), { code: 'unreachable' });
    assert.ok(sent().length > 1);
  }
});

it('does not send a call again when its reply is lost', async (t) => {
  const { client, sent } = await connect(t, [(response) => response.destroy()]);
  await assert.rejects(client.run({ app: 'a' }), { code: 'unreachable', message: /127\.0\.0\.1/ });
  assert.deepEqual(sent(), ['POST /apps/run']);
});

it('passes on the code of a refusal', async (t) => {
  const problem = JSON.stringify({ error: { code: 'forbidden' }, detail: 'not yours' });
  const { client } = await connect(t, [answers(403, problem)]);
  await assert.rejects(client.sessions.list(), { code: 'forbidden', statusCode: 403, message: 'not yours' });
});

it('says so when something else answers', async (t) => {
  for (const reply of [answers(200, 'hello\n'), answers(200, '{}\n'), answers(404, 'null'), answers(302)]) {
    const { client } = await connect(t, [reply]);
    await assert.rejects(client.sessions.list(), { code: 'unexpected_reply' });
    await assert.rejects(client.tasks.wait('t'), { code: 'unexpected_reply' });
  }
});

it('cancels a task that was accepted after the abort', async (t) => {
  const stop = new AbortController();
  const abortThenAccept = (response) => {
    stop.abort(new Error('enough'));
    accepted(response);
  };
  const { client, sent } = await connect(t, [abortThenAccept, accepted]);
  await assert.rejects(client.run({ app: 'a' }, { signal: stop.signal }), /enough/);
  await eventually(() => sent().length === 2);
  assert.deepEqual(sent(), ['POST /apps/run', 'POST /tasks/t/cancel']);
});

it('sends nothing once aborted, or without an id', async (t) => {
  const { client, sent } = await connect(t, [accepted]);
  const signal = AbortSignal.abort();
  await assert.rejects(client.run({ app: 'a' }, { signal }), { name: 'AbortError' });
  await assert.rejects(client.session('a', { signal }), { name: 'AbortError' });
  for (const id of [undefined, null, '', '..']) await assert.rejects(client.sessions.end(id), TypeError);
  assert.deepEqual(sent(), []);
});

it('lets go of the connection and the signal when the reader leaves', async (t) => {
  const server = new EventEmitter();
  const staysOpen = (response) => response.on('close', () => server.emit('left')).write(line(Running));
  const { client } = await connect(t, [staysOpen]);
  const { signal } = new AbortController();
  const left = once(server, 'left');
  for await (const task of client.tasks.stream('t', { signal })) if (task.status === Running) break;
  await left;
  assert.deepEqual(getEventListeners(signal, 'abort'), []);
});

it('replaces files in the input and leaves every key and string alone', async (t) => {
  const store = await scriptedServer(t, answers(204));
  const created = data([{ uri: 'uri-$&', upload_url: `${store.baseUrl}/up` }]);
  const { baseUrl, requests } = await scriptedServer(t, created, accepted);
  const file = Buffer.from('bytes');
  const own = { snake_case: 'data:,x', camelCase: { session_id: 'QUJD'.repeat(40) } };
  await new Client({ baseUrl, apiKey: 'key' }).submit({
    app: 'a',
    input: { ...own, deep: [{ file }, file] },
  });
  assert.deepEqual(requests[1].body.input, { ...own, deep: [{ file: 'uri-$&' }, 'uri-$&'] });
  assert.deepEqual(
    store.requests.map(({ line, headers }) => [line, headers.authorization]),
    [['PUT /up', undefined]],
  );
});
