import { setTimeout as sleep } from 'node:timers/promises';

import { failure, isTransient, unexpectedReply, unreachable } from './errors.js';
import { type Http, parseJson } from './http.js';
import { type Fields, fromWire, isFinished, type Task, TaskStatus } from './replies.js';

const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;

export interface WaitOptions<Output = Fields> {
  /** Gets the task at each change of status and each yield, the last included. */
  onUpdate?: (task: Task<Output | null>) => unknown;
  /** Stops the waiting. The task goes on. */
  signal?: AbortSignal;
}

/** `client.tasks`. */
export class Tasks {
  readonly #http: Http;
  readonly #reconnectMs: number;

  /** @internal */
  constructor(http: Http, reconnectMs: number) {
    this.#http = http;
    this.#reconnectMs = reconnectMs;
  }

  async get<Output = Fields>(id: string): Promise<Task<Output | null>> {
    return fromWire(await this.#http.call('GET', ['tasks', id]));
  }

  /** Asks the task to stop, and returns it as it is then. A finished task stays as it is. */
  async cancel(id: string): Promise<Task> {
    return fromWire(await this.#http.call('POST', ['tasks', id, 'cancel']));
  }

  /** Returns the completed task, and throws if it failed or was cancelled. */
  async wait<Output = Fields>(id: string, options: WaitOptions<Output> = {}): Promise<Task<Output>> {
    let last!: Task<Output | null>;
    for await (const task of this.stream<Output>(id, options)) {
      last = task;
      await options.onUpdate?.(task);
    }
    if (last.status !== TaskStatus.Completed) throw failure(last);
    return last as Task<Output>;
  }

  /** The task now and at each change, up to its last state, whichever that is. It reconnects by itself. */
  async *stream<Output = Fields>(
    id: string,
    { signal }: { signal?: AbortSignal } = {},
  ): AsyncGenerator<Task<Output | null>, void> {
    let previous: string | undefined;
    let outage: { since: number; pause: number } | undefined;
    for (;;) {
      let trouble = unreachable(`the stream of task ${id} keeps closing before its end`);
      try {
        for await (const line of this.#http.lines(['tasks', id, 'stream'], signal)) {
          signal?.throwIfAborted();
          const task = fromWire<Task<Output | null>>(parseJson(200, line));
          if (typeof task.status !== 'number') throw unexpectedReply(200, line);
          outage = undefined;
          // A quiet stream repeats its last line, and a new connection starts with it.
          if (line !== previous) yield task;
          if (isFinished(task)) return;
          previous = line;
        }
      } catch (error) {
        signal?.throwIfAborted();
        if (!isTransient(error)) throw error;
        trouble = error;
      }
      outage ??= { since: performance.now(), pause: FIRST_PAUSE_MS };
      if (performance.now() - outage.since >= this.#reconnectMs) throw trouble;
      await sleep(outage.pause, undefined, { signal }).catch(() => signal?.throwIfAborted());
      outage.pause = Math.min(outage.pause * 2, LONGEST_PAUSE_MS);
    }
  }
}
