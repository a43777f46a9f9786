import { FlameError, refusal, unexpectedReply } from './errors.js';

export const UNREACHABLE = 'unreachable';

/** No route waits for an app, and a stream repeats itself every 10 s, so this much silence is a dead link. */
const SILENCE_MS = 30_000;

/** Requests to one cluster. None is sent twice, since a second `run` would be a second call. */
export class Http {
  readonly baseUrl: string;
  readonly #authorization: string;

  constructor(baseUrl: string, apiKey: string) {
    this.baseUrl = baseUrl;
    this.#authorization = `Bearer ${apiKey}`;
  }

  /** Returns the reply's `data`. */
  async call(method: string, path: string[], body?: string): Promise<unknown> {
    const headers = { authorization: this.#authorization, 'content-type': 'application/json' };
    const signal = AbortSignal.timeout(SILENCE_MS);
    const response = await this.#send(this.#url(path), { method, headers, body, signal });
    const text = await this.#reach(response.text());
    if (response.status === 204) return undefined;
    const reply = parseJson(response.status, text);
    if (!('data' in reply)) throw unexpectedReply(response.status, text);
    return reply.data;
  }

  /** An upload's URL is its own credential, so the key stays behind. */
  async put(url: string, body: Blob, signal?: AbortSignal): Promise<void> {
    try {
      await this.#send(url, { method: 'PUT', body, signal });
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
    signal?.throwIfAborted();
    signal?.addEventListener('abort', hangUp);
    try {
      const headers = { authorization: this.#authorization, accept: 'application/x-ndjson' };
      const { body } = await unlessSilent(
        this.#send(this.#url(path), { headers, signal: connection.signal }),
      );
      const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
      let unfinished = '';
      while (reader) {
        const { done, value } = await unlessSilent(this.#reach(reader.read()));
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

  #url(path: string[]): string {
    // A missing id would otherwise address another route, such as the list of all sessions.
    if (path.some((part) => typeof part !== 'string' || /^\.{0,2}$/.test(part))) {
      throw new TypeError(`an id is missing or invalid in /${path.map(String).join('/')}`);
    }
    return [this.baseUrl, ...path.map(encodeURIComponent)].join('/');
  }

  async #send(url: string, request: RequestInit): Promise<Response> {
    const response = await this.#reach(fetch(url, { ...request, redirect: 'manual' }));
    if (!response.ok) throw refusal(response.status, await this.#reach(response.text()));
    return response;
  }

  async #reach<Result>(step: Promise<Result>): Promise<Result> {
    try {
      return await step;
    } catch (cause) {
      // fetch says only "fetch failed", and keeps the reason one level down.
      const { message } = ((cause as Error).cause ?? cause) as Partial<Error>;
      const why = message || 'the connection failed';
      throw new FlameError(UNREACHABLE, `cannot reach ${this.baseUrl}: ${why}`, { cause });
    }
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
