// Calls to the cluster's HTTP API.

import { currentKey } from './key.js';

const PATIENCE_MS = 15_000;

/** `status` is 0 if the cluster did not answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A template tag that percent-encodes what is put into a route. */
export const route = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export const get = (path) => request('GET', path);
/** `body` is JSON text. */
export const post = (path, body) => request('POST', path, body);

async function request(method, path, body) {
  const key = currentKey();
  if (!/^[ -~]+$/.test(key ?? '')) throw new ApiError(401, 'that is not an API key');
  let reply;
  let text;
  try {
    // Relative, so that it also works behind a proxy that adds a prefix.
    reply = await fetch(`..${path}`, {
      method,
      body,
      headers: { authorization: `Bearer ${key}`, ...(body && { 'content-type': 'application/json' }) },
      cache: 'no-store',
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    text = await reply.text();
  } catch {
    throw new ApiError(0, 'the cluster does not answer');
  }
  const answer = parse(text);
  if (reply.status === 204 || (reply.ok && answer)) return answer?.data;
  throw new ApiError(
    reply.status,
    answer?.error?.message ?? `the server answered with status ${reply.status}`,
  );
}

function parse(text) {
  try {
    const answer = JSON.parse(text);
    return answer?.data?.output ? JSON.parse(text, keepLongIntegers) : answer;
  } catch {
    return null;
  }
}

/** A call's output is shown as the app wrote it, even where a double would round it. */
function keepLongIntegers(_, value, context) {
  const isLong = Number.isInteger(value) && !Number.isSafeInteger(value);
  return isLong && context ? JSON.rawJSON(context.source) : value;
}
