import { type Task, TaskStatus } from './replies.js';

interface Details {
  statusCode?: number;
  task?: Task<unknown>;
  cause?: unknown;
}

/** A refused request, a task that did not complete, or a cluster that cannot be found or reached. */
export class FlameError extends Error {
  /** Stable, unlike the message. */
  readonly code: string;
  /** The HTTP status, if the server refused a request. */
  readonly statusCode?: number;
  /** The task, if it was accepted and did not complete. */
  readonly task?: Task<unknown>;

  constructor(code: string, message: string, { statusCode, task, ...options }: Details = {}) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
    this.statusCode = statusCode;
    this.task = task;
  }
}

/** No session has that id. */
export class SessionNotFoundError extends FlameError {}

/** The session was idle for longer than its timeout. */
export class SessionExpiredError extends FlameError {}

/** Someone ended the session. */
export class SessionEndedError extends FlameError {}

/** The process died, and its state with it. */
export class WorkerLostError extends FlameError {}

/** The app raised an error or refused the input. Its session is still usable. */
export class TaskFailedError extends FlameError {}

/** The task was cancelled, or its session was ended before it finished. */
export class TaskCancelledError extends FlameError {}

const UNREACHABLE = 'unreachable';
/** What a standby or a restarting manager, or a proxy in front of it, answers. */
const TRANSIENT_STATUSES = new Set<number | undefined>([502, 503, 504]);
const WORKER_LOST = 'WORKER_LOST';
const CLASS_OF_CODE = new Map([
  ['SESSION_NOT_FOUND', SessionNotFoundError],
  ['SESSION_EXPIRED', SessionExpiredError],
  ['SESSION_ENDED', SessionEndedError],
  [WORKER_LOST, WorkerLostError],
]);

export function refusal(statusCode: number, body: string): FlameError {
  try {
    const { error, detail } = JSON.parse(body) as { error: { code: unknown }; detail: unknown };
    if (typeof error.code === 'string' && typeof detail === 'string') {
      const ErrorClass = CLASS_OF_CODE.get(error.code) ?? FlameError;
      return new ErrorClass(error.code, detail, { statusCode });
    }
  } catch {
    // A proxy in between answers in a format of its own.
  }
  return unexpectedReply(statusCode, body);
}

export function unexpectedReply(statusCode: number, body: string): FlameError {
  const message = `the reply is not from Flame's HTTP API (status ${statusCode}): ${body.slice(0, 200)}`;
  return new FlameError('unexpected_reply', message, { statusCode });
}

export function unreachable(message: string, cause?: unknown): FlameError {
  return new FlameError(UNREACHABLE, message, cause === undefined ? {} : { cause });
}

/** fetch says only "fetch failed", and keeps the reason one level down. */
export function reasonOf(error: unknown): string {
  const { message } = ((error as Error).cause ?? error) as Partial<Error>;
  return message || 'the connection failed';
}

/** Whether the same request might succeed later, or at another manager. */
export function isTransient(error: unknown): error is FlameError {
  return (
    error instanceof FlameError && (error.code === UNREACHABLE || TRANSIENT_STATUSES.has(error.statusCode))
  );
}

/** The error for a task that finished without completing. */
export function failure(task: Task<unknown>): FlameError {
  if (task.status === TaskStatus.Cancelled) {
    return new TaskCancelledError('task_cancelled', `task ${task.id} was cancelled`, { task });
  }
  const message = task.error || `task ${task.id} failed`;
  return message.startsWith(`${WORKER_LOST}:`)
    ? new WorkerLostError(WORKER_LOST, message, { task })
    : new TaskFailedError('task_failed', message, { task });
}
