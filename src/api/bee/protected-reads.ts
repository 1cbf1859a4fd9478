import type { FastifyReply, FastifyRequest } from 'fastify';
import { keccak256, parseHex } from '../../base/bytes.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { parseTimestamp } from '../../formats/swarm/access/history.ts';
import { parsePublicKey } from '../../formats/swarm/access/public-keys.ts';
import { type Reader, revealReference } from '../../formats/swarm/access/reading.ts';
import { ADDRESS_BYTES } from '../../formats/swarm/chunk.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { header, parsedHeader } from '../http/requests.ts';
import { publisherKeyFor } from './caller-keys.ts';

// A reference is enciphered by XOR with a keystream that all uploads under one access key share. Whoever sees
// one reference in both forms can read them all, so no answer may name a deciphered one.

export const HISTORY_HEADER = 'swarm-act-history-address';

const ADDRESS_IN_HEX = /[0-9a-f]{64,}/gi;

/** The content that a request names. `etagOf` gives what may stand in an ETag for a reference within it. */
export type Content = { reference: Buffer; etagOf(reference: Buffer): Buffer };

/** As in Bee, an empty header counts as none. */
export function historyHeader(request: FastifyRequest): Buffer | null {
  const text = header(request, HISTORY_HEADER);
  return text ? parseHex(text, ADDRESS_BYTES, `history in ${HISTORY_HEADER}`) : null;
}

/** Serves the reference `given`, which is deciphered first if the request names a publisher and a history. */
export async function readContent<T>(
  node: SkepNode,
  request: FastifyRequest,
  reply: FastifyReply,
  { given, ...reader }: { given: Buffer } & Omit<Reader, 'key'>,
  serve: (content: Content) => Promise<T>,
): Promise<T> {
  const [history, publisher] = [historyHeader(request), publisherHeader(request)];
  const timestamp = parsedHeader(request, 'swarm-act-timestamp', parseTimestamp);
  if (!history || !publisher) {
    return serve({ reference: given, etagOf: (reference) => reference }).catch((cause) => {
      if (!(history || publisher) || !isRefusal(cause, 'not_found')) throw cause;
      const hint = `A protected read also needs the header ${history ? 'swarm-act-publisher' : HISTORY_HEADER}.`;
      throw new Refusal('not_found', `${hint} ${cause.message}`, { cause });
    });
  }

  const key = publisherKeyFor(node, request);
  // The answer depends on who asks, and a grant may be revoked.
  reply.header('cache-control', 'private, no-cache');
  return withholdingAddresses([history], async () => {
    const read = { reference: given, publisher, history, timestamp };
    const reference = await revealReference({ key, ...reader }, read);
    return serve({ reference, etagOf: (within) => keccak256(given, within) });
  });
}

function publisherHeader(request: FastifyRequest): Buffer | null {
  const text = header(request, 'swarm-act-publisher');
  return text ? parsePublicKey(text, 'key in swarm-act-publisher') : null;
}

/** Takes every address out of a refusal's message, but for those that the request itself has named. */
export async function withholdingAddresses<T>(named: (Buffer | null)[], work: () => Promise<T>): Promise<T> {
  const withhold = (address: string): string =>
    named.some((known) => known?.equals(Buffer.from(address, 'hex'))) ? address : '(address withheld)';
  try {
    return await work();
  } catch (error) {
    throw isRefusal(error)
      ? new Refusal(error.reason, error.message.replace(ADDRESS_IN_HEX, withhold))
      : error;
  }
}
