import { Refusal } from '../../base/refusal.ts';
import { blob, uint64, type Value } from '../../codec/codec.ts';
import { list, union } from '../../codec/composite.ts';
import { type ChunkBody, PAYLOAD_BYTES_MAX } from './chunk.ts';
import type { Missing } from './verified-chunks.ts';

export const CHUNKS_PER_READ_MAX = 1024;

/** What a node says to each of several addresses. */
const chunkAnswer = union({
  Found: [1, { span: uint64, payload: blob(PAYLOAD_BYTES_MAX) }],
  Absent: [2, {}],
  /** It is paid for, and its bytes are damaged or gone. */
  Lost: [3, {}],
  /** Its replicas do not answer. Release 1 does not know this, so it is said only to those who ask for it. */
  OutOfReach: [4, {}],
});

export const chunkAnswers = list(chunkAnswer, CHUNKS_PER_READ_MAX);
export type ChunkAnswer = Value<typeof chunkAnswer>;

export function answerFor(read: ChunkBody | Missing): ChunkAnswer {
  if (read instanceof Refusal) return { type: 'OutOfReach' };
  return typeof read === 'string'
    ? { type: read === 'lost' ? 'Lost' : 'Absent' }
    : { type: 'Found', span: read.span, payload: read.payload };
}
