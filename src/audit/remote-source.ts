import { hex } from '../base/bytes.ts';
import { asValue, Refusal } from '../base/refusal.ts';
import type { ApiClient } from '../client/api-client.ts';
import { withQuery } from '../client/api-client.ts';
import { requestChunks } from '../client/chunk-source.ts';
import { decode, decodeJson } from '../codec/codec.ts';
import type { LogMessage } from '../log/stream-log.ts';
import { possession } from '../proofs/member-reports.ts';
import { type AuditSource, logPage, manifest } from './manifest.ts';

/** An audit is long, and should not end because one stream elects a leader meanwhile. */
const ELECTION_WAIT_MS = 30_000;

/** The logs as a node's HTTP API gives them. The next page is fetched while one is replayed. */
export function remoteSource(client: ApiClient): AuditSource {
  const fetchPage = (name: string, from: number): Promise<LogMessage[]> =>
    client.retrying(async () => {
      const response = await client.send('GET', `/skep/logs/${name}/entries?from=${from}`, {
        headers: { accept: 'application/octet-stream' },
      });
      const page = decode(logPage, await client.bodyOf(response), 'page');
      if (page.length > 0) return page;
      throw new Refusal(
        'unavailable',
        `The node gives no entries of log ${name} from ${from} on. Try again.`,
      );
    }, ELECTION_WAIT_MS);

  async function* read(name: string, from: number, to: number): AsyncGenerator<LogMessage> {
    let position = from;
    for (let next = from < to ? fetchPage(name, from) : null; next; ) {
      const page: LogMessage[] = await next;
      next = position + page.length < to ? fetchPage(name, position + page.length) : null;
      next?.catch(() => {}); // Reported when its turn comes.
      for (const message of page.slice(0, to - position)) yield { ...message, position: position++ };
    }
  }

  return {
    isRelayed: true,
    async manifest(challenge) {
      // This is not tried again, so that a node which is not there is reported at once.
      await client.get('/skep/info');
      return decodeJson(
        manifest,
        await client.retrying(
          () => client.json('GET', withQuery('/skep/logs', { challenge: challenge && hex(challenge) })),
          ELECTION_WAIT_MS,
        ),
        'logs',
      );
    },
    log: (name) => ({ name, read: (from, to) => read(name, from, to) }),
    chunksOf: (member, addresses) => requestChunks(client, addresses, member),
    async possessionOf(member, challenge, addresses) {
      const path = withQuery('/skep/chunks/possession', { member: hex(member), challenge: hex(challenge) });
      const json = await client.retrying(() => client.json('POST', path, { body: Buffer.concat(addresses) }));
      return decodeJson(possession, json, 'possession');
    },
    // What is not attested shows in the logs, so the answer does not matter.
    attest: ({ isFresh }) => client.json('POST', `/skep/attestations?fresh=${isFresh}`).catch(asValue),
  };
}
