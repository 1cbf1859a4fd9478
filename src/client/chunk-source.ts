import { hex } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { nextTurn } from '../base/native/platform.ts';
import { isRefusal } from '../base/refusal.ts';
import { decode } from '../codec/codec.ts';
import { type ChunkBody, chunkOutOfReach, parseChunkBody } from '../formats/swarm/chunk.ts';
import { type ChunkAnswer, chunkAnswers } from '../formats/swarm/chunk-answers.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import type { FetchChunks } from '../formats/swarm/joiner.ts';
import { recoveringFetch } from '../formats/swarm/redundancy/recovering-fetch.ts';
import { type Missing, verifyingFind } from '../formats/swarm/verified-chunks.ts';
import { badProof } from '../log/entry-excerpt.ts';
import { type ApiClient, withQuery } from './api-client.ts';

/** Unverified, and with `member` only what that node has itself. */
export function requestChunks(api: ApiClient, addresses: Buffer[], member?: Buffer): Promise<ChunkAnswer[]> {
  return request(api, addresses, { member: member && hex(member) });
}

async function request(
  api: ApiClient,
  addresses: Buffer[],
  query: Record<string, string | undefined>,
): Promise<ChunkAnswer[]> {
  const path = withQuery('/skep/chunks/read', query);
  const body = await api.retrying(async () =>
    api.bodyOf(await api.send('POST', path, { body: Buffer.concat(addresses) })),
  );
  const answers = decode(chunkAnswers, body, 'chunks');
  if (answers.length !== addresses.length) throw badProof('the node gave other chunks than were asked for');
  return answers;
}

const REQUEST_CHUNKS_WANTED = 128;

/** Chunks from a node that is not trusted. One that is missing or wrong is rebuilt here, if its file has parities. */
export async function verifiedChunks(api: ApiClient): Promise<FetchChunks> {
  const hasher = await loadHasher();
  const ask = sharedRequests(api);
  const find = verifyingFind(
    hasher,
    async (addresses) => (await ask(addresses)).map((answer, index) => readOf(answer, at(addresses, index))),
    (address) => badProof(`the node gave other bytes for chunk ${hex(address)}`),
  );
  return recoveringFetch({ hasher, find, findCopy: (root) => mendedRoot(api, root) });
}

/** Small reads of one turn of the event loop share a request. */
function sharedRequests(api: ApiClient): (addresses: Buffer[]) => Promise<ChunkAnswer[]> {
  let open: { addresses: Buffer[]; answers: Promise<ChunkAnswer[]> } | null = null;
  const openRequest = (): NonNullable<typeof open> => {
    const addresses: Buffer[] = [];
    const answers = nextTurn().then(() => {
      if (open?.addresses === addresses) open = null;
      return requestWhatIsThere(api, addresses);
    });
    return { addresses, answers };
  };
  return async (addresses) => {
    if (!open || open.addresses.length >= REQUEST_CHUNKS_WANTED) open = openRequest();
    const end = open.addresses.push(...addresses);
    return (await open.answers).slice(end - addresses.length, end);
  };
}

/** Every node is first asked for all of them, since another may reach the replicas that one cannot. */
function requestWhatIsThere(api: ApiClient, addresses: Buffer[]): Promise<ChunkAnswer[]> {
  return requestChunks(api, addresses).catch((error) =>
    isRefusal(error, 'unavailable') ? request(api, addresses, { partial: 'true' }) : Promise.reject(error),
  );
}

function readOf(answer: ChunkAnswer, address: Buffer): ChunkBody | Missing {
  if (answer.type === 'Found') return answer;
  if (answer.type === 'OutOfReach') return chunkOutOfReach(address);
  return answer.type === 'Lost' ? 'lost' : 'absent';
}

/** Bee's route for one chunk makes a root again from its copy. If that fails, the first failure is the one to tell. */
async function mendedRoot(api: ApiClient, root: Buffer): Promise<ChunkBody | null> {
  try {
    return parseChunkBody(await api.bodyOf(await api.send('GET', `/chunks/${hex(root)}`)));
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return null;
  }
}
