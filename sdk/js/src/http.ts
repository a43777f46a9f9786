import { isTransient, reasonOf, refusal, unexpectedReply, unreachable } from './errors.js';
import type { Managers } from './managers.js';

/** No route waits for an app, and a stream repeats itself every 10 s, so this much silence is a dead connection. */
const SILENCE_MS = 30_000;
/** The one request that is not safe to repeat: a second would be a second call. */
const RUN = '/apps/run';

/** Requests to one cluster. */
export class Http {
  readonly #managers: Managers;
  readonly #authorization: string;

  constructor(managers: Managers, apiKey: string) {
    this.#managers = managers;
    this.#authorization = `Bearer ${apiKey}`;
  }

  /** Returns the reply's `data`. If the leader goes meanwhile, a safe request is sent to its successor. */
  async call(method: string, path: string[], body?: string, signal?: AbortSignal): Promise<unknown> {
    const route = routeOf(path);
    const leader = await this.#managers.leader(signal);
    try {
      return await this.#exchange(method, leader + route, body);
    } catch (error) {
      if (route === RUN || !this.#managers.areSeveral || !isTransient(error)) throw error;
      const successor = await this.#managers.leader(signal);
      return this.#exchange(method, successor + route, body);
    }
  }

  /** An upload's URL is its own credential, so the key stays behind. */
  async put(url: string, body: Blob, signal?: AbortSignal): Promise<void> {
    try {
      await send(url, { method: 'PUT', body, signal });
    } catch (error) {
      signal?.throwIfAborted();
      throw error;
    }
  }

  /** The lines of a reply, as they arrive. A last line that was cut short is dropped. */
  async *lines(path: string[], signal?: AbortSignal): AsyncGenerator<string> {
    const connection = new AbortController();
    const hangUp = () => connection.abort();
    const unlessSilent = <Result>(step: Promise<Result>) => {
      const timer = setTimeout(() => connection.abort(new Error('it stopped answering')), SILENCE_MS);
      return step.finally(() => clearTimeout(timer));
    };
    const route = routeOf(path);
    const url = (await this.#managers.leader(signal)) + route;
    signal?.throwIfAborted();
    signal?.addEventListener('abort', hangUp);
    try {
      const headers = { authorization: this.#authorization, accept: 'application/x-ndjson' };
      const { body } = await unlessSilent(send(url, { headers, signal: connection.signal }));
      if (!body) return;
      const reader = body.pipeThrough(new TextDecoderStream()).getReader();
      let unfinished = '';
      for (;;) {
        const { done, value } = await unlessSilent(reach(url, reader.read()));
        if (done) return;
        const lines = value.split('\n');
        lines[0] = unfinished + lines[0];
        unfinished = lines.pop() ?? '';
        yield* lines.filter((line) => line.trim());
      }
    } finally {
      signal?.removeEventListener('abort', hangUp);
      hangUp();
    }
  }

  async #exchange(method: string, url: string, body?: string): Promise<unknown> {
    const headers = { authorization: this.#authorization, 'content-type': 'application/json' };
    const response = await send(url, { method, headers, body, signal: AbortSignal.timeout(SILENCE_MS) });
    const text = await reach(url, response.text());
    if (response.status === 204) return undefined;
    const reply = parseJson(response.status, text);
    if (!('data' in reply)) throw unexpectedReply(response.status, text);
    return reply.data;
  }
}

function routeOf(path: string[]): string {
  // A missing id would otherwise address another route, such as the list of all sessions.
  if (path.some((part) => typeof part !== 'string' || /^\.{0,2}$/.test(part))) {
    throw new TypeError(`an id is missing or invalid in /${path.map(String).join('/')}`);
  }
  return `/${path.map(encodeURIComponent).join('/')}`;
}

async function send(url: string, request: RequestInit): Promise<Response> {
  const response = await reach(url, fetch(url, { ...request, redirect: 'manual' }));
  if (!response.ok) throw refusal(response.status, await reach(url, response.text()));
  return response;
}

async function reach<Result>(url: string, step: Promise<Result>): Promise<Result> {
  try {
    return await step;
  } catch (cause) {
    throw unreachable(`cannot reach ${new URL(url).origin}: ${reasonOf(cause)}`, cause);
  }
}

export function parseJson(statusCode: number, text: string): object {
  try {
    const value: unknown = JSON.parse(text);
    if (value !== null && typeof value === 'object') return value;
  } catch {
    // The error below shows the text, which says more than the parser would.
  }
  throw unexpectedReply(statusCode, text);
}
