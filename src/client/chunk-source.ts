import { hex } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { nextTurn } from '../base/native/platform.ts';
import { decode } from '../codec/codec.ts';
import { chunkMissing } from '../formats/swarm/chunk.ts';
import { type ChunkAnswer, chunkAnswers } from '../formats/swarm/chunk-answers.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import type { FetchChunks } from '../formats/swarm/joiner.ts';
import { badProof } from '../log/entry-excerpt.ts';
import { type ApiClient, withQuery } from './api-client.ts';

/** Unverified, and with `member` only what that node has itself. */
export async function requestChunks(
  api: ApiClient,
  addresses: Buffer[],
  member?: Buffer,
): Promise<ChunkAnswer[]> {
  const path = withQuery('/skep/chunks/read', { member: member && hex(member) });
  const body = await api.retrying(async () =>
    api.bodyOf(await api.send('POST', path, { body: Buffer.concat(addresses) })),
  );
  const answers = decode(chunkAnswers, body, 'chunks');
  if (answers.length !== addresses.length) throw badProof('the node gave other chunks than were asked for');
  return answers;
}

const REQUEST_CHUNKS_WANTED = 128;

/** Chunks from a node that is not trusted. Small reads of one turn of the event loop share a request. */
export async function verifiedChunks(api: ApiClient): Promise<FetchChunks> {
  const hasher = await loadHasher();
  let open: { addresses: Buffer[]; answers: Promise<ChunkAnswer[]> } | null = null;
  const openRequest = (): NonNullable<typeof open> => {
    const addresses: Buffer[] = [];
    const answers = nextTurn().then(() => {
      if (open?.addresses === addresses) open = null;
      return requestChunks(api, addresses);
    });
    return { addresses, answers };
  };

  return async (addresses) => {
    if (!open || open.addresses.length >= REQUEST_CHUNKS_WANTED) open = openRequest();
    const end = open.addresses.push(...addresses);
    const bodies = (await open.answers).slice(end - addresses.length, end).map((answer, index) => {
      if (answer.type === 'Found') return answer;
      throw chunkMissing(at(addresses, index), answer.type === 'Lost');
    });
    const chunks = await hasher.hash(bodies);
    const wrong = addresses.find((address, index) => !at(chunks, index).address.equals(address));
    if (wrong) throw badProof(`the node gave other bytes for chunk ${hex(wrong)}`);
    return chunks;
  };
}
