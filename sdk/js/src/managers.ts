import { setTimeout as sleep } from 'node:timers/promises';

import { reasonOf, unreachable } from './errors.js';

const READY_MS = 2000;
const PAUSE_MS = 200;

/** A cluster's managers, of which one leads and the others stand by. */
export class Managers {
  readonly #urls: string[];
  readonly #patienceMs: number;
  #lastLeader: string;

  constructor(urls: string[], patienceMs: number) {
    this.#urls = urls;
    this.#patienceMs = patienceMs;
    this.#lastLeader = urls[0] as string;
  }

  get areSeveral(): boolean {
    return this.#urls.length > 1;
  }

  /** Asked before every request, since a call that met a standby or a dead leader cannot be sent again. */
  async leader(signal?: AbortSignal): Promise<string> {
    if (!this.areSeveral) return this.#lastLeader;
    const giveUp = performance.now() + this.#patienceMs;
    for (;;) {
      const answers = [];
      for (const url of new Set([this.#lastLeader, ...this.#urls])) {
        const trouble = await whyNotReady(url);
        signal?.throwIfAborted();
        if (trouble === undefined) {
          this.#lastLeader = url;
          return url;
        }
        answers.push(`${url}: ${trouble}`);
      }
      if (performance.now() >= giveUp) throw unreachable(`no manager is ready (${answers.join('; ')})`);
      await sleep(PAUSE_MS);
    }
  }
}

async function whyNotReady(url: string): Promise<string | undefined> {
  try {
    const reply = await fetch(`${url}/readyz`, { redirect: 'manual', signal: AbortSignal.timeout(READY_MS) });
    await reply.arrayBuffer();
    return reply.ok ? undefined : `status ${reply.status}`;
  } catch (error) {
    return reasonOf(error);
  }
}
