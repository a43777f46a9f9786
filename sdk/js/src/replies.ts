/** What the server describes. Each field is there under its wire name and in camel case. */

type CamelCase<Name> = Name extends `${infer Head}_${infer Tail}`
  ? `${Head}${Capitalize<CamelCase<Tail>>}`
  : Name;

type InBothCases<Fields> = Fields & { [Name in keyof Fields as CamelCase<Name>]: Fields[Name] };

export type Fields = Record<string, unknown>;

export const TaskStatus = {
  Queued: 2,
  Running: 7,
  Cancelling: 8,
  Completed: 10,
  Failed: 11,
  Cancelled: 12,
} as const;

export type TaskStatus = (typeof TaskStatus)[keyof typeof TaskStatus];

/** One call of an app's function. Times are RFC 3339 strings. */
export type Task<Output = Fields | null> = InBothCases<{
  id: string;
  status: TaskStatus;
  app_id: string;
  app_version_id: string;
  function: string;
  input: unknown;
  /** The result or, while it runs, what it last yielded. */
  output: Output;
  error: string | null;
  session_id: string | null;
  worker_id: string | null;
  created_at: string;
  updated_at: string;
}>;

export type SessionInfo = InBothCases<{
  id: string;
  status: 'active' | 'ended' | 'expired';
  /** Why a session that lost its process ended. */
  end_reason: string | null;
  app_id: string;
  app_version_id: string;
  worker_id: string | null;
  /** The latest call. */
  task_id: string;
  call_count: number;
  /** Seconds. */
  idle_timeout: number;
  expires_at: string;
  last_call_at: string;
  ended_at: string | null;
  created_at: string;
  updated_at: string;
}>;

export type UploadedFile = InBothCases<{
  id: string;
  /** Goes in a call's input instead of the file. */
  uri: string;
  filename: string;
  content_type: string;
  size: number;
}>;

/** Only the top level gains names: the keys inside `input` and `output` are the user's. */
export function fromWire<Described>(wire: unknown): Described {
  const fields = { ...(wire as Fields) };
  for (const [name, value] of Object.entries(fields)) {
    const camelCase = name.replace(/_([a-z])/g, (_, letter: string) => letter.toUpperCase());
    fields[camelCase] = value;
  }
  return fields as Described;
}

export function isFinished({ status }: Task<unknown>): boolean {
  return status >= TaskStatus.Completed;
}
