import type { Read } from '../../bus/read-budget.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';

/** An archive answers from its own disk. An actor may first read a log, and with it an archive. */
export const ARCHIVE_DEPTH = 1;
const ACTOR_DEPTH = 2;

/** A frame of chunks is never larger, whatever the server's `max_payload`. */
const FRAME_BYTES_MAX = 2 ** 20;
const CHUNK_BYTES_MAX = PAYLOAD_BYTES_MAX + 250;
const REPLY_OVERHEAD_BYTES = 4096;

/**
 * What a request takes from the connection's budget for reads, if its reply can be large. Long polls
 * are left out: they would hold the budget while idle, and a session has only one.
 */
export function largeReplyOf(
  { actor, name }: { actor: string; name: string },
  request: unknown,
  payloadBytesMax: number,
): Read | undefined {
  switch (`${actor}.${name}`) {
    case 'syncer.retrieve': {
      // The member may ask others in turn, with one hop less.
      const { addresses, hops } = request as { addresses: unknown[]; hops: number };
      return { bytes: addresses.length * CHUNK_BYTES_MAX + REPLY_OVERHEAD_BYTES, depth: ACTOR_DEPTH + hops };
    }
    case 'syncer.deliver':
    case 'syncer.want':
    case 'validator.state-range':
    case 'issuer.buckets':
    case 'issuer.pin-page':
    case 'issuer.soc-read':
    case 'issuer.vault-chunks':
    case 'issuer.vault-parts':
    case 'issuer.multipart-parts':
    case 'issuer.erasure-page':
      return { bytes: Math.min(payloadBytesMax, FRAME_BYTES_MAX), depth: ACTOR_DEPTH };
    case 'issuer.vault-list':
    case 'issuer.multipart-list':
    case 'validator.page':
      return { bytes: payloadBytesMax, depth: ACTOR_DEPTH };
    default:
      return undefined;
  }
}
