/** Finding the cluster and its key. There is no default address: a key goes only where it was meant to. */

import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

import { FlameError } from './errors.js';

const CLIENT_PORT = '8080';

/** One URL for each of the cluster's managers. */
export function findBaseUrls(given?: string): string[] {
  const named = nonBlank(given) ?? variable('FLAME_HTTP_ENDPOINT');
  const addresses = named ?? variable('FLAME_ENDPOINT') ?? localEndpoint();
  const toUrl = named === undefined ? clusterUrl : parse;
  return addresses.split(',').map((address) => {
    const url = toUrl(address.trim());
    return url.origin + url.pathname.replace(/\/+$/, '');
  });
}

export function findApiKey(baseUrls: string[], given?: string): string {
  const stored = () => (baseUrls.every(isLoopback) ? readFromHome('api-key') : undefined);
  const key = nonBlank(given) ?? variable('FLAME_API_KEY') ?? stored();
  if (key === undefined) {
    throw misconfigured(`there is no API key for ${baseUrls.join()}; pass apiKey or set FLAME_API_KEY`);
  }
  // fetch would refuse such a key too, but would quote it in its error.
  if (/[^ -~]/.test(key)) throw misconfigured('the API key has a character that is not printable ASCII');
  return key;
}

function parse(address: string): URL {
  const text = address.includes('://') ? address : `http://${address}`;
  if (!/^https?:/i.test(text) || !URL.canParse(text)) {
    throw misconfigured(`<${address}> is not an http:// or https:// address`);
  }
  return new URL(text);
}

/** Flame's other clients read the same address, and take a missing port to mean the cluster's usual one. */
function clusterUrl(address: string): URL {
  const url = parse(address);
  if (!/:\d+(\/|$)/.test(address)) url.port = CLIENT_PORT;
  return url;
}

function localEndpoint(): string {
  try {
    const described = readFromHome('run/cluster.json') ?? '';
    const { pid, endpoint } = JSON.parse(described) as { pid: number; endpoint: string };
    if (pid > 0 && endpoint) {
      // The file outlives its cluster, whose port may since have gone to another program.
      // Signal 0 does nothing, but throws if the process is gone.
      process.kill(pid, 0);
      return endpoint;
    }
  } catch {
    // No file, a damaged one and a dead process all mean the same.
  }
  throw misconfigured('no local cluster is running; start one with `flame up`, or set FLAME_ENDPOINT');
}

function isLoopback(url: string): boolean {
  return /^(localhost|127(\.\d+){3}|\[::1\])$/.test(new URL(url).hostname);
}

function readFromHome(name: string): string | undefined {
  try {
    const home = variable('FLAME_HOME') ?? join(homedir(), '.flame');
    return nonBlank(readFileSync(join(home, name), 'utf8'));
  } catch {
    return undefined;
  }
}

function variable(name: string): string | undefined {
  return nonBlank(process.env[name]);
}

function nonBlank(text?: string): string | undefined {
  return text?.trim() || undefined;
}

function misconfigured(message: string): FlameError {
  return new FlameError('invalid_config', message);
}
