import { EMPTY } from '../../base/bytes.ts';
import { at, groupBy } from '../../base/collections.ts';
import { discard } from '../../base/native/discard.ts';
import { blob, type Codec, demand, type Value } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { columns, table } from '../../codec/table.ts';
import type { StampRefId } from '../../events/localstore.ts';
import { postage } from '../../events/stamps.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { areDistinct, type Chunk, type ChunkBody, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import {
  bucketOf,
  type Postage,
  RUN_SLOTS_MAX,
  runsOf,
  type StampSlot,
  signPostage,
  stampedAddressOf,
} from '../../formats/swarm/stamp.ts';
import { matches, type StampRef, uploadName } from '../../rules/localstore/chunks.ts';

export const FRAME_CHUNKS_MAX = 240;

/** A payload, its span and length, and at worst a Bee stamp of its own. */
const FRAME_BYTES_PER_CHUNK = PAYLOAD_BYTES_MAX + 250;

/** How many chunks one NATS message carries on this server. */
export function frameChunks(payloadBytesMax: number): number {
  return Math.min(FRAME_CHUNKS_MAX, Math.floor((payloadBytesMax - 4096) / FRAME_BYTES_PER_CHUNK));
}

const heads = table({ span: columns.uint64, length: columns.uint16 }, FRAME_CHUNKS_MAX);
const joined = struct({ heads, payloads: blob(FRAME_CHUNKS_MAX * PAYLOAD_BYTES_MAX) });

const headOf = ({ span, payload }: ChunkBody): { span: bigint; length: number } => ({
  span,
  length: payload.length,
});

function split({ heads, payloads }: Value<typeof joined>): ChunkBody[] {
  let end = 0;
  const bodies = heads.map(({ span, length }) => {
    demand(length <= PAYLOAD_BYTES_MAX, 'has a payload of more than 4,096 bytes');
    end += length;
    return { span, payload: payloads.subarray(end - length, end) };
  });
  demand(end === payloads.length, 'has lengths that do not add up to its payloads');
  return bodies;
}

export const chunkBodies: Codec<ChunkBody[]> = {
  toRlp: (bodies) => [heads.toRlp(bodies.map(headOf)), { pieces: bodies.map(({ payload }) => payload) }],
  read: (reader) => split(joined.read(reader)),
  toJson: (bodies) =>
    joined.toJson({
      heads: bodies.map(headOf),
      payloads: Buffer.concat(bodies.map(({ payload }) => payload)),
    }),
  fromJson: (json) => split(joined.fromJson(json)),
};

/** Chunks on their way to a replica. `bodies` runs parallel to the postage's slots. */
export type StampedChunks = { postage: Postage; bodies: ChunkBody[] };
export const stampedChunks: Codec<StampedChunks> = struct({ postage, bodies: chunkBodies });

/** Frees the frames that their payloads are views of. */
export function discardStampedRuns({ stampedRuns }: { stampedRuns: readonly StampedChunks[] }): void {
  for (const { bodies } of stampedRuns) if (bodies[0]) discard(bodies[0].payload);
}

export function stampRefsOf(postage: Postage): StampRefId[] {
  return runsOf(postage).flatMap(({ batchId, uploadId, slots }) =>
    slots.map(({ address, timestamp }) => ({ address, batchId, uploadId, timestamp })),
  );
}

/** Some of the stamped chunks, by ascending index. A run is signed anew, so check its signature first. */
export function partOf(whole: StampedChunks, indexes: readonly number[], wallet: SigningKey): StampedChunks {
  if (indexes.length === whole.bodies.length) return whole;
  return {
    postage: postageFor(whole.postage, indexes, wallet),
    bodies: indexes.map((index) => at(whole.bodies, index)),
  };
}

/** As `partOf`, for the postage alone. */
export function postageFor(whole: Postage, indexes: readonly number[], wallet: SigningKey): Postage {
  if (indexes.length === whole.slots.length) return whole;
  return signPostage({ ...whole, slots: indexes.map((index) => at(whole.slots, index)) }, wallet);
}

/** The runs of each upload as one, where that is a valid run. It is signed anew, so check them first. */
export function joinRuns(stampedRuns: readonly StampedChunks[], wallet: SigningKey): StampedChunks[] {
  const groups = groupBy(stampedRuns, ({ postage }) => (postage.form === 'run' ? uploadName(postage) : null));
  return [...groups].flatMap(([upload, group]) => {
    if (upload === null || group.length === 1) return group;
    const slots = ([] as StampSlot[]).concat(...group.map(({ postage }) => postage.slots));
    if (slots.length > RUN_SLOTS_MAX || !areDistinct(slots.map(({ address }) => address))) return group;
    return {
      postage: signPostage({ ...at(group, 0).postage, slots }, wallet),
      bodies: ([] as ChunkBody[]).concat(...group.map(({ bodies }) => bodies)),
    };
  });
}

/**
 * Stamp references of one upload with their postage. `held` runs parallel to them, and what it lacks is left
 * out.
 */
export function stampedRunsOf(
  ids: StampRefId[],
  held: { chunk: Chunk | string; stampRefs: readonly StampRef[] }[],
  wallet: SigningKey,
): StampedChunks[] {
  const { batchId, uploadId } = at(ids, 0);
  const stampedRuns: StampedChunks[] = [];
  const run: { slots: StampSlot[]; bodies: Chunk[] } = { slots: [], bodies: [] };
  for (const [index, { chunk, stampRefs }] of held.entries()) {
    const stampRef = stampRefs.find((candidate) => matches(candidate, at(ids, index)));
    if (!stampRef || typeof chunk === 'string') continue;
    const { position, timestamp, signature } = stampRef;
    const slot = {
      address: chunk.address,
      bucket: bucketOf(stampedAddressOf(signature ?? EMPTY, chunk.address)),
      position,
      timestamp,
    };
    if (signature) {
      stampedRuns.push({
        postage: { form: 'bee', batchId, uploadId, slots: [slot], signature },
        bodies: [chunk],
      });
    } else {
      run.slots.push(slot);
      run.bodies.push(chunk);
    }
  }
  if (run.slots.length === 0) return stampedRuns;
  return [
    ...stampedRuns,
    {
      postage: signPostage({ form: 'run', batchId, uploadId, slots: run.slots }, wallet),
      bodies: run.bodies,
    },
  ];
}
