// Needs a cluster with the app deployed.
import assert from 'node:assert/strict';
import { it } from 'node:test';

import { Client, FlameError, TaskCancelledError, TaskFailedError, TaskStatus } from 'flame-sdk';

import { APP, eventually, FOR_EVER, open } from './support.mjs';

const client = new Client();
const hasStatus = (id, status) => async () => (await client.tasks.get(id)).status === status;

it('runs a stateless call and renames no key of the input or output', async () => {
  const input = { text: 'naïve\n\u2028', extra_key: { innerKey: 1, inner_key: 2 } };
  const task = await client.run({ app: APP, input });
  assert.deepEqual([task.status, task.sessionId, task.input], [TaskStatus.Completed, null, input]);
  assert.deepEqual(
    [task.output.text, task.output.task_id, task.output.taskId],
    [input.text, task.id, undefined],
  );
  assert.deepEqual(await client.tasks.get(task.id), task);
});

it('carries an output of many network reads', async () => {
  const text = 'é'.repeat(1 << 20);
  assert.ok((await client.run({ app: APP, input: { text } })).output.text === text);
});

it('reports what a generator yields, in order', async (t) => {
  const session = await open(t, client);
  // The sleeper holds the generator back until its stream is open, so that no yield is missed.
  const sleeper = await client.submit({ app: APP, function: 'sleep', input: FOR_EVER, session: session.id });
  const seen = [];
  const onUpdate = async ({ status, output }) => {
    if (status === TaskStatus.Queued) await client.tasks.cancel(sleeper.id);
    if (output) seen.push([status, output.step]);
  };
  await session.call('progress', { steps: 3, pause: 0.05 }, { onUpdate });
  assert.deepEqual(seen, [...[1, 2, 3].map((step) => [TaskStatus.Running, step]), [TaskStatus.Completed, 3]]);
});

it('throws what the app raised, with the task', async () => {
  const error = await client
    .run({ app: `${APP}:fail`, input: { text: 'no cheese' } })
    .catch((error) => error);
  assert.ok(error instanceof TaskFailedError && error instanceof FlameError);
  assert.match(error.message, /no cheese/);
  const states = [];
  for await (const task of client.tasks.stream(error.task.id)) states.push(task.status);
  assert.deepEqual(states, [TaskStatus.Failed]);
});

it('gives the code and status of a refusal', async () => {
  await assert.rejects(client.run({ app: 'absent' }), { code: 'not_found', statusCode: 404 });
  await assert.rejects(client.tasks.wait('absent/id'), { code: 'not_found', message: /absent\/id/ });
  await assert.rejects(new Client({ apiKey: 'wrong' }).run({ app: APP }), { code: 'unauthorized' });
});

it('stops only the waiting when a wait is aborted, and the task when it is cancelled', async (t) => {
  const session = await open(t, client);
  const { id } = await client.submit({ app: APP, function: 'sleep', input: FOR_EVER, session: session.id });
  await eventually(hasStatus(id, TaskStatus.Running));
  await assert.rejects(client.tasks.wait(id, { signal: AbortSignal.timeout(50) }), { name: 'TimeoutError' });
  assert.ok(await hasStatus(id, TaskStatus.Running)());
  await client.tasks.cancel(id);
  await assert.rejects(client.tasks.wait(id), TaskCancelledError);
});

it('cancels the task when a call is aborted, and keeps the session', async (t) => {
  const session = await open(t, client, { function: 'set_value', input: { key: 'k', value: 'kept' } });
  const stop = new AbortController();
  const onUpdate = ({ status }) => status === TaskStatus.Running && stop.abort();
  await assert.rejects(session.call('sleep', FOR_EVER, { onUpdate, signal: stop.signal }), {
    name: 'AbortError',
  });
  await eventually(hasStatus((await session.info()).taskId, TaskStatus.Cancelled));
  assert.equal((await session.call('get_value', { key: 'k' })).output.value, 'kept');
});

it('uploads files, by itself or when asked', async () => {
  const uploaded = await client.files.upload(new File(['by name'], 'a b.txt', { type: 'text/plain' }));
  assert.deepEqual([uploaded.filename, uploaded.contentType, uploaded.size], ['a b.txt', 'text/plain', 7]);
  const results = [];
  for (const file of [uploaded.uri, new Blob(['blob']), Buffer.from('buffer'), new Uint8Array()]) {
    const { output } = await client.run({ app: APP, function: 'upper_file', input: { file } });
    results.push(await (await fetch(output.file)).text());
  }
  assert.deepEqual(results, ['BY NAME', 'BLOB', 'BUFFER', '']);
});

it('refuses a path in place of contents or of a name', async () => {
  await assert.rejects(client.files.upload('notes.txt'), TypeError);
  await assert.rejects(client.files.upload(new Blob([]), { filename: 'a/b' }), { code: 'validation_error' });
});
