import { setTimeout as delay } from 'node:timers/promises';
import type { ApiClient } from '../client/api-client.ts';
import { decodeJson } from '../events/codec.ts';
import type { LogMessage } from '../events/log.ts';
import { isRefusal, Refusal } from '../refusal.ts';
import { type AuditSource, manifest } from './manifest.ts';

type Page = { entries: { receivedAt: number; bytes: string | null }[] };

const ELECTION_WAIT_MS = 30_000;

/** An audit is long, and should not end because one stream elects a leader meanwhile. */
async function patiently<T>(client: ApiClient, path: string): Promise<T> {
  for (const deadline = performance.now() + ELECTION_WAIT_MS; ; await delay(500)) {
    try {
      return await client.json<T>('GET', path);
    } catch (error) {
      if (!isRefusal(error, 'unavailable') || performance.now() > deadline) throw error;
    }
  }
}

/** The logs as a node's HTTP API gives them. The next page is fetched while one is replayed. */
export function remoteSource(client: ApiClient): AuditSource {
  async function* read(name: string, from: number, to: number): AsyncGenerator<LogMessage> {
    const fetchPage = (start: number): Promise<Page> | null => {
      if (start >= to) return null;
      const page = patiently<Page>(client, `/skep/logs/${name}/entries?from=${start}`);
      page.catch(() => {}); // Reported when its turn comes.
      return page;
    };
    let position = from;
    for (let next = fetchPage(from); next; ) {
      const { entries }: Page = await next;
      if (!Array.isArray(entries) || entries.length === 0) {
        throw new Refusal(
          'unavailable',
          `The node gives no entries of log ${name} from ${position} on. Try again.`,
        );
      }
      next = fetchPage(position + entries.length);
      for (const { receivedAt, bytes } of entries.slice(0, to - position)) {
        yield {
          position: position++,
          receivedAt,
          bytes: typeof bytes === 'string' ? Buffer.from(bytes, 'base64') : null,
        };
      }
    }
  }

  return {
    manifest: async () => decodeJson(manifest, await patiently(client, '/skep/logs'), 'logs'),
    log: (name) => ({ name, read: (from, to) => read(name, from, to) }),
  };
}
