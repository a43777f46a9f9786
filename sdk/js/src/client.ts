import { findApiKey, findBaseUrls } from './discovery.js';
import { Files } from './files.js';
import { Http } from './http.js';
import { Managers } from './managers.js';
import type { Fields, Task } from './replies.js';
import { Calls, type RunOptions, type RunParams } from './run.js';
import { Session, Sessions } from './sessions.js';
import { Tasks } from './tasks.js';

export interface ClientOptions {
  /**
   * One address, or a comma-separated list of managers.
   * The default is `FLAME_HTTP_ENDPOINT`, else `FLAME_ENDPOINT`, else the running local cluster.
   */
  baseUrl?: string;
  /** The default is `FLAME_API_KEY`, else, for a loopback address only, the local cluster's key. */
  apiKey?: string;
  /** Seconds for which a task is still followed, or a leader looked for, while none answers. The default is 60. */
  reconnectTimeout?: number;
}

export interface SessionOptions extends Omit<RunParams, 'app' | 'session' | 'workers'> {
  /** Gives up on opening the session, and ends it. */
  signal?: AbortSignal;
}

/** Runs apps on a Flame cluster, alone or in sessions. It holds nothing that needs closing. */
export class Client {
  readonly baseUrl: string;
  readonly files: Files;
  readonly sessions: Sessions;
  readonly tasks: Tasks;
  readonly #calls: Calls;

  constructor({ baseUrl, apiKey, reconnectTimeout = 60 }: ClientOptions = {}) {
    const urls = findBaseUrls(baseUrl);
    this.baseUrl = urls.join();
    const reconnectMs = reconnectTimeout * 1000;
    const managers = new Managers(urls, reconnectMs);
    const http = new Http(managers, findApiKey(urls, apiKey));
    this.files = new Files(http);
    this.sessions = new Sessions(http);
    this.tasks = new Tasks(http, reconnectMs);
    this.#calls = new Calls(http, this.tasks, this.files);
  }

  /** Calls an app and returns the completed task. It throws if the task fails or is cancelled. */
  run<Output = Fields>(params: RunParams, options: RunOptions<Output> = {}): Promise<Task<Output>> {
    return this.#calls.run(params, options);
  }

  /** Calls an app and returns the task as soon as it is accepted. `tasks` can then follow or cancel it. */
  submit(params: RunParams): Promise<Task> {
    return this.#calls.submit(params, {});
  }

  /**
   * Opens a session and waits until the app is set up. The first call is `function` with `input`;
   * by default it is `run` with `{}`, which is skipped if the app does not take that.
   */
  async session(app: string, { signal, ...first }: SessionOptions = {}): Promise<Session> {
    const onlyOpens = first.function === undefined && first.input === undefined;
    const params = { ...first, app, function: onlyOpens ? 'run' : first.function, session: 'new' };
    const task = await this.#calls.submit(params, { signal });
    // Naming the version keeps the session callable after the app is deployed again.
    const pinned = app.replace(/^([^@:]*)[^:]*/, (_, name: string) => `${name}@${task.appVersionId}`);
    const session = new Session(task.sessionId as string, pinned, this.#calls, this.sessions);
    try {
      await this.tasks.wait(task.id, { signal });
    } catch (error) {
      // The caller gets no handle to end it with. If this fails too, the session expires.
      await session.end().catch(() => undefined);
      throw error;
    }
    return session;
  }
}
