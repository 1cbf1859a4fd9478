import { withScratchStore } from '../../audit/scratch.ts';
import { hex, mapKey } from '../../base/bytes.ts';
import { mapAhead } from '../../base/collections.ts';
import type { Reason } from '../../base/refusal.ts';
import { asValue, isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
import { ERASURES } from '../../cluster/protocol/vaults.ts';
import { copiesOfRoots } from '../../cluster/root-copies.ts';
import { ROOT_COPIES_MAX, stampLogName } from '../../events/stamps.ts';
import { addressIn } from '../../formats/swarm/chunk.ts';
import type { Placed } from '../../formats/swarm/joiner.ts';
import { placesUnder } from '../../formats/swarm/manifest.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import type { ErasureReport } from '../../formats/vaults/reports.ts';
import { entriesOf } from '../../projections/read-entries.ts';
import type { FileRecord } from '../../projections/stamps/rows.ts';
import { checkErasureReason } from '../../rules/stamps/erasure.ts';
import { isPinned } from '../content/stewardship.ts';
import type { Services } from '../services.ts';
import { latestDirectory } from '../vaults/vaults.ts';
import { ChunkList } from './chunk-list.ts';
import { countKept, spreadErasures } from './spread.ts';

// Erasing a file or a folder by its reference. Files of one batch share the stamp of a chunk that they have in
// common, so the batch's other files are searched first.

const FILES_AT_ONCE = 16;
const SEARCHES_MAX = 5;

type LoggedRecord = FileRecord & { log: string };
/** Why parts of a tree could not be walked. */
type Failures = { first: Refusal | null; count: number };

/** Under every batch that has it, and as a pin. It can be repeated. */
export async function eraseFile(
  services: Services,
  reference: Buffer,
  reason: string,
): Promise<ErasureReport> {
  const { issuers, ledger } = services;
  const address = addressIn(reference);
  await latestDirectory(services, 'An erasure');
  orThrow(checkErasureReason(reason));
  const [records, hasPin] = [await recordsOf(services, address), await isPinned(services, address)];
  if (records.length === 0 && !hasPin) throw neverStored(address);
  const stored = records.filter(({ erased }) => !erased);

  return withScratchStore(async (store) => {
    const chunks = new ChunkList(store);
    const failures = await listChunks(services, reference, chunks);
    const failure = failures.first;
    if (failure?.reason === 'invalid_file' && stored.length > 0) {
      const remedy = 'If it is encrypted, give the whole reference of 128 digits.';
      throw new Refusal(
        'invalid_file',
        `The chunks of ${hex(address)} cannot be listed, so nothing was erased. ${remedy}`,
        { cause: failure },
      );
    }
    let branchesMissing = 0;
    for (const { batchId, log } of stored) {
      const file = { batchId, reference: address, reason };
      const begun = await issuers.ask(batchId, ERASURES.begin, { ...file, branchesMissing: failures.count });
      const isExpired = (await ledger.batch(batchId))?.expired ?? true;
      await eraseStamps(services, chunks, { batchId, log, address, isExpired });
      if (begun.branchesMissing === 0) await issuers.ask(batchId, ERASURES.file, file);
      branchesMissing = Math.max(branchesMissing, begun.branchesMissing);
    }
    if (hasPin) await issuers.ask(PIN_BATCH, ERASURES.pin, { reference: address, reason });

    const erased = await recordsOf(services, address);
    const times = erased.map((record) => record.erased?.time ?? services.messenger.bus.clock.now());
    const spread = await spreadErasures(services, new Set(erased.map(({ log }) => log)));
    return {
      reference: hex(address),
      erasedAt: new Date(Math.max(...times)).toISOString(),
      alreadyErased: stored.length === 0 && !hasPin,
      ...(await countKept(services, chunks.pages())),
      branchesMissing,
      ...spread,
    };
  });
}

export async function recordsOf({ issuers }: Services, reference: Buffer): Promise<LoggedRecord[]> {
  const replies = await issuers.askAll(ERASURES.records, (shard) => ({ shard, reference }));
  return replies.flatMap(({ records }, shard) =>
    records.map((record) => ({ ...record, log: stampLogName(shard) })),
  );
}

/** The issuer takes each page only if no file has completed since the search, and otherwise that goes on. */
async function eraseStamps(
  services: Services,
  chunks: ChunkList,
  { batchId, log, address, isExpired }: { batchId: Buffer; log: string; address: Buffer; isExpired: boolean },
): Promise<void> {
  const search = new SharingSearch(services, chunks, { batchId, log, address });
  // The files of an expired batch are only cache, which keeps nothing from being erased.
  if (!isExpired) await search.catchUp();
  for await (const page of chunks.pages()) {
    for (let searches = 1; ; searches++) {
      const [addresses, marked] = [
        await chunks.unshared(batchId, page),
        isExpired ? Number.MAX_SAFE_INTEGER : search.entries,
      ];
      const outcome =
        addresses.length > 0 &&
        (await services.issuers.ask(batchId, ERASURES.slots, { batchId, addresses, marked }).catch(asValue));
      if (!(outcome instanceof Refusal)) break;
      if (outcome.reason !== 'precondition_failed' || searches === SEARCHES_MAX) throw outcome;
      await search.catchUp();
    }
  }
}

/** Goes through a stamps log, and marks the chunks that the batch's other files have too. */
class SharingSearch {
  /** How many entries it has covered. */
  entries = 0;
  private position = 0;

  constructor(
    private readonly services: Services,
    private readonly chunks: ChunkList,
    private readonly file: { batchId: Buffer; log: string; address: Buffer },
  ) {}

  async catchUp(): Promise<void> {
    const { services, chunks } = this;
    const { batchId, log: name, address } = this.file;
    const log = services.archives.log(name);
    const [from, to] = [this.position, await log.end()];
    const erasedIn = new Map<string, number>();
    for await (const { header, events } of entriesOf(log, from, to)) {
      this.entries = header.index + 1;
      for (const event of events)
        if (event.type === 'FileErased' && event.batchId.equals(batchId))
          erasedIn.set(mapKey(event.reference), header.index);
    }

    async function* others(): AsyncGenerator<Buffer> {
      for await (const { header, events } of entriesOf(log, from, to)) {
        for (const event of events) {
          if (
            !(event.type === 'UploadCompleted' || event.type === 'OwnerChunkWritten') ||
            !event.batchId.equals(batchId)
          )
            continue;
          const root = event.type === 'UploadCompleted' ? event.reference : event.wrapped;
          if (!root.equals(address) && header.index >= (erasedIn.get(mapKey(root)) ?? 0)) yield root;
        }
      }
    }
    // An encrypted file cannot be walked, and shares no chunk, since each of its chunks has a random key.
    for await (const _ of mapAhead(others(), FILES_AT_ONCE, (root) =>
      walk(services, root, (found) => chunks.markShared(batchId, found)),
    ));
    this.position = to;
  }
}

/** Lists the file's chunks, its parities and the copies of its roots. It returns what `walk` does. */
async function listChunks(services: Services, reference: Buffer, chunks: ChunkList): Promise<Failures> {
  const roots: Buffer[] = [];
  const addCopies = async (): Promise<void> =>
    chunks.addCopies(await copiesOfRoots(services, roots.splice(0)));
  const failures = await walk(services, reference, async ({ addresses, place }) => {
    await chunks.add(addresses);
    if (place === 'root' && roots.push(...addresses) >= ROOT_COPIES_MAX) await addCopies();
  });
  await addCopies();
  return failures;
}

/** Passes over each branch that is gone, and ends at a chunk that is no part of a file. Any doubt is thrown. */
async function walk(
  { rebuilder }: Services,
  reference: Buffer,
  visit: (placed: Placed) => Promise<void>,
): Promise<Failures> {
  const failures: Failures = { first: null, count: 0 };
  const note = (error: unknown, ...reasons: Reason[]): null => {
    if (!isRefusal(error, ...reasons)) throw error;
    failures.first ??= error;
    failures.count++;
    return null;
  };
  try {
    const passOver = (error: unknown): null => note(error, 'not_found', 'chunk_damaged');
    for await (const placed of placesUnder(reference, rebuilder.fetcher(), passOver)) await visit(placed);
  } catch (error) {
    await visit({ addresses: [addressIn(reference)], place: 'root' });
    note(error, 'invalid_file', 'invalid_manifest');
  }
  return failures;
}

function neverStored(address: Buffer): Refusal {
  const remedy = 'Erase an object of a vault by its name, and a file in a folder with that folder.';
  return new Refusal(
    'not_found',
    `No file was stored or pinned under the reference ${hex(address)}. ${remedy}`,
  );
}
