/** One call, from its request to its result. */

import { type Files, stringifyWithFiles } from './files.js';
import type { Http } from './http.js';
import { type Fields, fromWire, type Task } from './replies.js';
import type { Tasks, WaitOptions } from './tasks.js';

/** How long an aborted call waits for the server to confirm that its task is cancelled. */
const CANCEL_GRACE_MS = 2000;

export interface RunParams {
  /** `[namespace/]name[@version][:function]`. */
  app: string;
  /** Any JSON value. A `Blob` or `Uint8Array` in it is uploaded, and arrives as a `File`. */
  input?: unknown;
  /** The default is `run`. */
  function?: string;
  /** Values for the app's `setup`. */
  setup?: object;
  /** `'new'` opens a session, and an id continues one. Without it, the call is stateless. */
  session?: string | null;
  /** Idle seconds after which a new session expires, from 1 to 3600. The default is 60. */
  sessionTimeout?: number;
  /** The wire name of `sessionTimeout`. */
  session_timeout?: number;
  /** If these workers are all leased to other sessions, the call is refused. */
  workers?: string[];
}

export interface RunOptions<Output = Fields> extends WaitOptions<Output> {
  /** Overrides the one in the parameters. */
  session?: string | null;
  /** Overrides the one in the parameters. */
  sessionTimeout?: number;
  /** Cancels the task, and rejects with the signal's reason. */
  signal?: AbortSignal;
}

type SubmitOptions = Omit<RunOptions, 'onUpdate'>;

export class Calls {
  constructor(
    private readonly http: Http,
    private readonly tasks: Tasks,
    private readonly files: Files,
  ) {}

  async submit(params: RunParams, options: SubmitOptions): Promise<Task> {
    const { app, input, setup, workers } = params;
    const session = options.session ?? params.session;
    const session_timeout = options.sessionTimeout ?? params.sessionTimeout ?? params.session_timeout;
    const request = { app, input, function: params.function, setup, session, session_timeout, workers };
    const body = await stringifyWithFiles(request, this.files, options.signal);
    options.signal?.throwIfAborted();
    // The signal stops only the search for a leader. If it cut the request, the task
    // would run with nobody knowing its id.
    return fromWire(await this.http.call('POST', ['apps', 'run'], body, options.signal));
  }

  async run<Output>(params: RunParams, options: RunOptions<Output>): Promise<Task<Output>> {
    const { signal } = options;
    signal?.throwIfAborted();
    const accepted = this.submit(params, options);
    try {
      const task = await unlessAborted(accepted, signal);
      return await this.tasks.wait(task.id, options);
    } catch (error) {
      if (!signal?.aborted) throw error;
      const cancelled = accepted.then(({ id }) => this.tasks.cancel(id));
      // The caller gets the reason for the abort, whether or not there was a task to cancel.
      await unlessAborted(cancelled, AbortSignal.timeout(CANCEL_GRACE_MS)).catch(() => undefined);
      throw signal.reason;
    }
  }
}

function unlessAborted<Result>(work: Promise<Result>, signal?: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const stop = () => reject(signal?.reason as Error);
    signal?.addEventListener('abort', stop);
    void work.then(resolve, reject).finally(() => signal?.removeEventListener('abort', stop));
  });
}
