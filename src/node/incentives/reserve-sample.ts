import { mapKey } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { chunksAround } from '../../cluster/neighbourhood.ts';
import { extendSample } from '../../cluster/sampling.ts';
import { SIGNATURE_BYTES } from '../../formats/keys/identity.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import { SAMPLE_SIZE, type SampleItem } from '../../formats/swarm/incentives/sample.ts';
import { bucketOf, NO_UPLOAD, type Postage, signPostage } from '../../formats/swarm/stamp.ts';
import type { StampRef } from '../../rules/localstore/chunks.ts';
import type { Services } from '../services.ts';

/** One GiB of chunks. */
export const SAMPLED_CHUNKS_MAX = 262_144;

export type ReserveSample = { sample: SampleItem[]; stampOf(address: Buffer): Postage };

/** An owner's stamp for a single-owner chunk is for another address than that of the bytes. */
const namesChunk = ({ signature }: StampRef): boolean => !signature || signature.length === SIGNATURE_BYTES;

/** Bee's sample of all that this node holds in a neighbourhood. A round's own is of a short list. */
export async function sampleReserve(
  { localstore, chunks, wallet }: Services,
  { anchor, depth }: { anchor: Buffer; depth: number },
  isAbandoned: () => boolean,
): Promise<ReserveSample> {
  const tooLarge = new Refusal(
    'too_large',
    `A sample is made of at most ${SAMPLED_CHUNKS_MAX} chunks, and this neighbourhood has more. Give a greater depth.`,
  );
  if (localstore.reserveSize / 2 ** depth > 2 * SAMPLED_CHUNKS_MAX) throw tooLarge;
  let sample: SampleItem[] = [];
  let stamps = new Map<string, StampRef>();
  let count = 0;
  for await (const page of chunksAround(localstore, { anchor: Buffer.concat([anchor], 32), depth })) {
    if (isAbandoned()) throw new Refusal('unavailable', 'The client left before the sample was made.');
    const paid = page.filter(({ stampRefs }) => stampRefs.some(namesChunk));
    count += paid.length;
    if (count > SAMPLED_CHUNKS_MAX) throw tooLarge;
    const reads = await chunks.read(
      paid.map(({ address }) => address),
      { touch: false },
    );
    sample = await extendSample(
      sample,
      reads.filter((read): read is Chunk => typeof read !== 'string'),
      anchor,
    );
    for (const { address, stampRefs } of paid)
      stamps.set(mapKey(address), at(stampRefs.filter(namesChunk), 0));
    stamps = new Map(sample.map(({ address }) => [mapKey(address), stamps.get(mapKey(address)) as StampRef]));
  }
  if (sample.length < SAMPLE_SIZE)
    throw new Refusal(
      'too_few_chunks',
      `A sample needs ${SAMPLE_SIZE} chunks, and this node holds ${sample.length} in that neighbourhood. Give a lower depth, or upload more.`,
    );
  // No signature is kept for a single chunk of a run, so the wallet signs its slot again in Bee's form.
  const stampOf = (address: Buffer): Postage => {
    const { batchId, position, timestamp, signature } = stamps.get(mapKey(address)) as StampRef;
    const unsigned = {
      form: 'bee' as const,
      batchId,
      uploadId: NO_UPLOAD,
      slots: [{ address, bucket: bucketOf(address), position, timestamp }],
    };
    return signature ? { ...unsigned, signature } : signPostage(unsigned, wallet);
  };
  return { sample, stampOf };
}
