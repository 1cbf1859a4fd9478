import { existsSync } from 'node:fs';
import type { Export } from '../../audit/export-folder.ts';
import { exportedLength, withExportedLedger, withExportedLocalstore } from '../../audit/exported-state.ts';
import { ZERO_HASH } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { type Located, verifySlots } from '../../cluster/local-chunks.ts';
import { isNodeLog, overlayOfNodeLog } from '../../events/localstore.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import { LogArchive } from '../../log/log-archive.ts';
import { Ledger } from '../../projections/ledger/ledger.ts';
import { Localstore } from '../../projections/localstore/localstore.ts';
import { Freezer } from '../../storage/archive/freezer.ts';
import { type SlotFiles, withSlotFiles } from '../../storage/slot-files.ts';
import { isBlank, unrecordedSlots } from '../../storage/unrecorded-slots.ts';
import type { DataFolder } from '../data-folder.ts';
import { isEntryOf, type LogHead, type OldProjections, withOldProjections } from './log-heads.ts';
import { readLogMark } from './log-mark.ts';
import { SetAsideChunks, saveUnnamedSlots } from './set-aside.ts';

/**
 * A data folder beside an export. `ownLog` is the export's log of the folder's node, if that is a member in
 * it.
 */
export type Comparison = { folder: DataFolder; exported: Export; ownLog: string | null };

/** What a data folder has that an export lacks. */
export type LaterData = {
  /** The entries that the folder has seen and the export does not have. */
  heads: LogHead[];
  /** Whether the folder remembers anything of its own log. */
  knowsOwnLog: boolean;
  /** Paid chunks that the export's log does not have in the same slots. */
  chunks: number;
  /** Slots with bytes for which there is no record any more. */
  unnamedSlots: number;
  isArchiveAhead: boolean;
};

/** `known` is what the folder's projections say it holds. They may be gone, or be behind after a power cut. */
type Holdings = { files: SlotFiles; asExported: Localstore; known: Localstore | null; isKnownWhole: boolean };

/** It changes nothing in the folder. */
export function findLaterData(comparison: Comparison): Promise<LaterData> {
  const { folder, exported } = comparison;
  return withOldProjections(folder, async (projections) => {
    const mark = await readLogMark(folder);
    const seen = [...(projections?.heads ?? []), ...(mark ? [mark] : [])];
    const heads: LogHead[] = [];
    for (const head of seen)
      if (!isEntryOf(head, await exportedAt(exported, head.log, head.headPosition))) heads.push(head);
    const later = {
      heads,
      knowsOwnLog: seen.some(({ log }) => isNodeLog(log)),
      chunks: 0,
      unnamedSlots: 0,
      isArchiveAhead: await isArchiveAhead(folder, exported),
    };
    if (later.knowsOwnLog && !heads.some(({ log }) => isNodeLog(log))) return later;
    await withHoldings(comparison, projections, async (holdings) => {
      for await (const page of laterChunks(holdings)) later.chunks += page.length;
      if (holdings.isKnownWhole) return;
      for await (const slots of unnamedSlots(holdings)) later.unnamedSlots += slots.length;
    });
    return later;
  });
}

/** A node's own log also grows by starts and reads. That alone is nothing to lose. */
export function isAhead({ heads, chunks, unnamedSlots, isArchiveAhead }: LaterData): boolean {
  return heads.some((head) => !isNodeLog(head.log)) || chunks + unnamedSlots > 0 || isArchiveAhead;
}

/** Copies the later chunks to where the node serves them from, and unnamed slots into `directory`. */
export function setLaterChunksAside(
  comparison: Comparison,
  directory: string,
): Promise<Pick<LaterData, 'chunks' | 'unnamedSlots'>> {
  const { folder } = comparison;
  return withOldProjections(folder, async (projections) => {
    const counts = { chunks: 0, unnamedSlots: 0 };
    await withHoldings(comparison, projections, async (holdings) => {
      const hasher = await loadHasher();
      async function* read(): AsyncGenerator<Chunk[]> {
        for await (const page of laterChunks(holdings))
          yield (await verifySlots(holdings.files, hasher, page)).filter((chunk) => chunk !== null);
      }
      counts.chunks = await SetAsideChunks.add(folder, read());
      if (!holdings.isKnownWhole)
        counts.unnamedSlots = await saveUnnamedSlots(directory, unnamedSlots(holdings));
    });
    return counts;
  });
}

/** The message at this position, or null if the export ends before it. */
export async function exportedAt(exported: Export, log: string, position: number): Promise<Buffer | null> {
  if (position >= exportedLength(exported, log)) return null;
  return (await collect(exported.logs.read(log, position, position + 1)))[0]?.bytes ?? null;
}

/** An archive that cannot be read may hold anything. */
async function isArchiveAhead(folder: DataFolder, exported: Export): Promise<boolean> {
  const freezer = await Freezer.open(folder.pathOf('archive'), { readOnly: true }).catch(asValue);
  if (freezer instanceof Refusal) return true;
  for (const log of freezer.tableNames) {
    const last = await new LogArchive(freezer).last(log).catch(asValue);
    if (last instanceof Refusal) return true;
    if (last && !(await exportedAt(exported, log, last.position))?.equals(last.bytes)) return true;
  }
  return false;
}

async function withHoldings(
  { folder, exported, ownLog }: Comparison,
  projections: OldProjections | null,
  use: (holdings: Holdings) => Promise<void>,
): Promise<void> {
  if (!existsSync(folder.pathOf('chunks'))) return;
  const [head, mark] = [projections?.heads.find(({ log }) => isNodeLog(log)), await readLogMark(folder)];
  const known =
    projections && head
      ? await Localstore.open(
          projections.store,
          await Ledger.open(projections.store),
          overlayOfNodeLog(head.log),
        )
      : null;
  const isKnownWhole = head !== undefined && head.size >= (mark?.size ?? 0);
  await withExportedLedger(exported, (ledger) =>
    withExportedLocalstore(exported, ledger, ownLog ? overlayOfNodeLog(ownLog) : ZERO_HASH, (asExported) =>
      withSlotFiles(folder.pathOf('chunks'), (files) => use({ files, asExported, known, isKnownWhole })),
    ),
  );
}

async function* laterChunks({ known, asExported }: Holdings): AsyncGenerator<Located[]> {
  for await (const page of known ? paidChunks(known) : []) {
    const earlier = await asExported.locate(page.map(({ address }) => address));
    yield page.filter(({ slot }, index) => earlier[index]?.slot !== slot);
  }
}

/** The slots that the best record calls free, and those that hold other bytes than it says. */
async function* unnamedSlots({ files, known, asExported }: Holdings): AsyncGenerator<Buffer[]> {
  const [record, hasher] = [known ?? asExported, await loadHasher()];
  yield* unrecordedSlots(files, record.slotPages());
  for await (const page of paidChunks(record)) {
    const verified = await verifySlots(files, hasher, page);
    const slots = await files.read(page.filter((_, index) => !verified[index]).map(({ slot }) => slot));
    yield slots.filter((slot) => !isBlank(slot));
  }
}

async function* paidChunks(localstore: Localstore): AsyncGenerator<Located[]> {
  for await (const page of localstore.reserve()) {
    const locations = await localstore.locate(page.map(({ address }) => address));
    yield page.flatMap(({ address }, index) => {
      const location = locations[index];
      return location && location.slot !== null ? { ...location, address, slot: location.slot } : [];
    });
  }
}
