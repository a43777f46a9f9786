import { randomUUID } from 'node:crypto';

import type { Http } from './http.js';
import { type Fields, fromWire, type UploadedFile } from './replies.js';

type Contents = Blob | Uint8Array;

export interface UploadOptions {
  /** The default is a `File`'s own name. */
  filename?: string;
  /** The default is a `Blob`'s own type. */
  contentType?: string;
  signal?: AbortSignal;
}

/** `client.files`. */
export class Files {
  readonly #http: Http;

  /** @internal */
  constructor(http: Http) {
    this.#http = http;
  }

  /** Stores a file, whose `uri` any number of calls can then take as input. */
  async upload(contents: Contents, options: UploadOptions = {}): Promise<UploadedFile> {
    if (!isContents(contents)) {
      throw new TypeError(
        'upload takes a Blob or a Uint8Array; for a path, pass `await fs.openAsBlob(path)`',
      );
    }
    options.signal?.throwIfAborted();
    const blob = contents instanceof Blob ? contents : new Blob([contents]);
    const wanted = {
      filename: options.filename ?? (blob instanceof File ? blob.name : undefined),
      content_type: options.contentType ?? (blob.type || 'application/octet-stream'),
      size: blob.size,
    };
    const created = await this.#http.call('POST', ['files'], JSON.stringify({ files: [wanted] }));
    const [{ upload_url, ...file }] = created as [{ upload_url: string }];
    await this.#http.put(upload_url, blob, options.signal);
    return fromWire(file);
  }
}

/** JSON in which each file, at any depth, has been uploaded and replaced by its URL. */
export async function stringifyWithFiles(
  request: object,
  files: Files,
  signal?: AbortSignal,
): Promise<string> {
  const found = new Map<Contents, string>();
  // The text is fixed before the first wait, so that the caller's later changes cannot reach it.
  let json = JSON.stringify(request, function (this: Fields, key: string, value: unknown) {
    // A Buffer has been through `toJSON` by now, so the original comes from its holder.
    const original = this[key];
    if (!isContents(original)) return value;
    if (!found.has(original)) found.set(original, randomUUID());
    return found.get(original);
  });
  for (const [contents, placeholder] of found) {
    const { uri } = await files.upload(contents, { signal });
    json = json.replaceAll(JSON.stringify(placeholder), () => JSON.stringify(uri));
  }
  return json;
}

function isContents(value: unknown): value is Contents {
  return value instanceof Blob || value instanceof Uint8Array;
}
