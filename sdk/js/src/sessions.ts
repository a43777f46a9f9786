/// <reference lib="esnext.disposable" preserve="true" />

import type { Http } from './http.js';
import { type Fields, fromWire, type SessionInfo, type Task } from './replies.js';
import type { Calls, RunOptions } from './run.js';

type CallOptions<Output> = Pick<RunOptions<Output>, 'onUpdate' | 'signal'>;

/** `client.sessions`. */
export class Sessions {
  readonly #http: Http;

  /** @internal */
  constructor(http: Http) {
    this.#http = http;
  }

  /** A session in any status. Reading it does not extend it. */
  async get(id: string): Promise<SessionInfo> {
    return fromWire(await this.#http.call('GET', ['sessions', id]));
  }

  /** The active sessions, newest first. */
  async list(): Promise<SessionInfo[]> {
    const sessions = (await this.#http.call('GET', ['sessions'])) as unknown[];
    return sessions.map(fromWire<SessionInfo>);
  }

  /** Starts the session's idle time again. */
  async keepalive(id: string): Promise<SessionInfo> {
    return fromWire(await this.#http.call('POST', ['sessions', id, 'keepalive']));
  }

  /** Ends the session and cancels its unfinished calls. One that is already closed stays as it is. */
  async end(id: string): Promise<void> {
    await this.#http.call('DELETE', ['sessions', id]);
  }
}

/** One process of an app, which keeps its memory and files between calls. `client.session` opens one. */
export class Session {
  readonly id: string;
  readonly #app: string;
  readonly #calls: Calls;
  readonly #sessions: Sessions;

  /** @internal */
  constructor(id: string, app: string, calls: Calls, sessions: Sessions) {
    this.id = id;
    this.#app = app;
    this.#calls = calls;
    this.#sessions = sessions;
  }

  /** Calls the app's default function. */
  call<Output = Fields>(input?: object, options?: CallOptions<Output>): Promise<Task<Output>>;
  /** Calls the function of that name. */
  call<Output = Fields>(name: string, input?: unknown, options?: CallOptions<Output>): Promise<Task<Output>>;
  call(...given: unknown[]): Promise<Task<unknown>> {
    const named = typeof given[0] === 'string' ? given : [undefined, ...given];
    const [name, input, options] = named as [string?, unknown?, CallOptions<unknown>?];
    return this.#calls.run({ app: this.#app, function: name, input }, { ...options, session: this.id });
  }

  info(): Promise<SessionInfo> {
    return this.#sessions.get(this.id);
  }

  keepalive(): Promise<SessionInfo> {
    return this.#sessions.keepalive(this.id);
  }

  end(): Promise<void> {
    return this.#sessions.end(this.id);
  }

  /** Ends the session at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }
}
