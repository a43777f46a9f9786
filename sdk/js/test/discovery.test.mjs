import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, it } from 'node:test';
import { inspect } from 'node:util';

import { Client } from 'flame-sdk';

import { data, scriptedServer } from './support.mjs';

const { env } = process;
const misconfigured = (message) => ({ code: 'invalid_config', message });

beforeEach(() => {
  for (const name of Object.keys(env)) if (name.startsWith('FLAME_')) delete env[name];
  env.FLAME_HOME = mkdtempSync(join(tmpdir(), 'flame-'));
  mkdirSync(join(env.FLAME_HOME, 'run'));
  writeFileSync(join(env.FLAME_HOME, 'api-key'), 'stored\n');
});

afterEach(() => rmSync(env.FLAME_HOME, { recursive: true }));

function describeLocalCluster(text) {
  writeFileSync(join(env.FLAME_HOME, 'run/cluster.json'), text);
}

it('takes the address from the option, then the variables, then the local cluster', () => {
  describeLocalCluster(JSON.stringify({ pid: process.pid, endpoint: 'http://127.0.0.1:1' }));
  env.FLAME_HTTP_ENDPOINT = ' ';
  assert.equal(new Client({ baseUrl: '' }).baseUrl, 'http://127.0.0.1:1');
  env.FLAME_ENDPOINT = 'localhost';
  assert.equal(new Client().baseUrl, 'http://localhost:8080');
  env.FLAME_HTTP_ENDPOINT = 'https://localhost/flame/';
  assert.equal(new Client().baseUrl, 'https://localhost/flame');
  assert.equal(new Client({ baseUrl: '[::1]:2' }).baseUrl, 'http://[::1]:2');
});

it('takes a list of managers', () => {
  env.FLAME_ENDPOINT = 'localhost, https://127.0.0.1:2';
  assert.equal(new Client().baseUrl, 'http://localhost:8080,https://127.0.0.1:2');
  assert.throws(() => new Client({ baseUrl: 'localhost,' }), misconfigured(/not an http/));
  assert.throws(() => new Client({ baseUrl: 'localhost,flame.invalid' }), misconfigured(/FLAME_API_KEY/));
});

it('takes the key from the option, then the variable, then the file', async (t) => {
  const { baseUrl, requests } = await scriptedServer(t, data([]));
  await new Client({ baseUrl }).sessions.list();
  env.FLAME_API_KEY = 'variable';
  await new Client({ baseUrl }).sessions.list();
  await new Client({ baseUrl, apiKey: 'option' }).sessions.list();
  const sent = requests.map(({ headers }) => headers.authorization);
  assert.deepEqual(sent, ['Bearer stored', 'Bearer variable', 'Bearer option']);
});

it('keeps the stored key for loopback', () => {
  // Making a client sends nothing.
  for (const baseUrl of ['flame.invalid', '127.0.0.1.invalid', 'http://localhost@flame.invalid']) {
    assert.throws(() => new Client({ baseUrl }), misconfigured(/FLAME_API_KEY/));
  }
});

it('has no address to fall back on', () => {
  assert.throws(() => new Client(), misconfigured(/flame up/));
  const stopped = spawnSync('true').pid;
  const described = [0, stopped].map((pid) => JSON.stringify({ pid, endpoint: 'http://127.0.0.1:1' }));
  for (const text of [...described, '{"pid":']) {
    describeLocalCluster(text);
    assert.throws(() => new Client(), misconfigured(/flame up/));
  }
});

it('refuses an address or a key that HTTP cannot carry', () => {
  for (const baseUrl of ['grpc://127.0.0.1:1', 'http://']) {
    assert.throws(() => new Client({ baseUrl }), misconfigured(/not an http/));
  }
  assert.throws(() => new Client({ baseUrl: 'localhost', apiKey: 'two\nlines' }), misconfigured(/ASCII/));
});

it('does not show the key when a client is printed', () => {
  const client = new Client({ baseUrl: 'localhost', apiKey: 'hush' });
  assert.doesNotMatch(inspect(client, { depth: null, showHidden: true }), /hush/);
});
