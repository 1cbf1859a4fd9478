import { hex, mapKey } from '../../../base/bytes.ts';
import { isRefusal, Refusal } from '../../../base/refusal.ts';
import type { SigningKey } from '../../keys/identity.ts';
import { addressIn } from '../chunk.ts';
import type { FetchChunks } from '../joiner.ts';
import { AccessTable } from './access-table.ts';
import { History } from './history.ts';
import { SEARCH_BYTES_MAX, SEARCH_ENTRIES_MAX } from './limits.ts';
import { crypt, type Session, sessionBetween } from './session.ts';

export type Reader = {
  key: SigningKey;
  fetch: FetchChunks;
  /** Whether content lies at an address. Give it where `fetch` cannot tell, as for a single-owner chunk. */
  isStored?(address: Buffer): Promise<boolean>;
};

/** `reference` is the enciphered one. Without a `timestamp`, the history's newest entry is in force. */
export type ProtectedRead = {
  reference: Buffer;
  publisher: Buffer;
  history: Buffer;
  timestamp?: bigint | undefined;
};

/**
 * The plain reference, for a reader whom the entry in force admits. A reference does not say which access key
 * enciphered it, but a wrong key gives a random address, where nothing is stored. So each key that the history
 * gives this reader is tried, and what was uploaded before a revocation needs no timestamp.
 */
export async function revealReference(reader: Reader, read: ProtectedRead): Promise<Buffer> {
  const { key, fetch, isStored = (address) => canFetch(address, fetch) } = reader;
  const session = sessionBetween(key, read.publisher);
  for await (const accessKey of accessKeys(
    new History(read.history, fetch),
    read.timestamp,
    session,
    fetch,
  )) {
    const reference = crypt(read.reference, accessKey);
    if (await isStored(addressIn(reference))) return reference;
  }
  throw notRevealed(
    'No key that the history gives you leads to stored content. Check the reference and the history: the ' +
      'upload may also be from a time when you had no grant, or its batch may have expired.',
  );
}

/** The distinct keys that a history holds for one party, beginning with the one in force. */
async function* accessKeys(
  history: History,
  timestamp: bigint | undefined,
  session: Session,
  fetch: FetchChunks,
): AsyncGenerator<Buffer> {
  const inForce = await AccessTable.load((await history.entryAt(timestamp)).table, fetch);
  const first = inForce.accessKeyFor(session);
  if (!first)
    throw notRevealed(
      `The history ${hex(history.reference)} grants you no access ` +
        `${timestamp === undefined ? 'now' : `at the time ${timestamp}`}. Check the publisher's key, or ask ` +
        'the publisher for a grant and the newest history.',
    );
  yield first;

  const tried = new Set([mapKey(first)]);
  let [entries, bytes] = [0, 0];
  for await (const entry of history.entriesAround(timestamp)) {
    if (++entries === 1) continue;
    if (entries > SEARCH_ENTRIES_MAX || bytes > SEARCH_BYTES_MAX)
      throw notRevealed(
        `No key in the ${entries - 1} entries of the history that were searched leads to stored content. ` +
          'Give the time of the upload in swarm-act-timestamp.',
      );
    // Each table is paid for by the batch of its own change, so one may lapse while older ones remain.
    const table = await AccessTable.load(entry.table, fetch).catch((error) =>
      isRefusal(error, 'not_found') ? new AccessTable() : Promise.reject(error),
    );
    bytes += table.storedBytes;
    const accessKey = table.accessKeyFor(session);
    if (accessKey && tried.size < tried.add(mapKey(accessKey)).size) yield accessKey;
  }
}

/** A damaged chunk was stored, so its address is the right one. The download reports or mends the damage. */
export async function canFetch(address: Buffer, fetch: FetchChunks): Promise<boolean> {
  try {
    await fetch([address], 'root');
    return true;
  } catch (error) {
    if (isRefusal(error, 'not_found', 'chunk_damaged')) return error.reason === 'chunk_damaged';
    throw error;
  }
}

/** No message names a deciphered address, which would give away the keystream of every upload under that key. */
function notRevealed(message: string): Refusal {
  return new Refusal('not_found', message);
}
