export { Client, type ClientOptions, type SessionOptions } from './client.js';
export {
  FlameError,
  SessionEndedError,
  SessionExpiredError,
  SessionNotFoundError,
  TaskCancelledError,
  TaskFailedError,
  WorkerLostError,
} from './errors.js';
export type { Files, UploadOptions } from './files.js';
export { type SessionInfo, type Task, TaskStatus, type UploadedFile } from './replies.js';
export type { RunOptions, RunParams } from './run.js';
export type { Session, Sessions } from './sessions.js';
export type { Tasks, WaitOptions } from './tasks.js';
