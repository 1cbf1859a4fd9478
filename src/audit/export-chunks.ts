import { EMPTY } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import type { ApiClient } from '../client/api-client.ts';
import { requestChunks } from '../client/chunk-source.ts';
import { isNodeLog } from '../events/localstore.ts';
import { distinctByAddress } from '../formats/swarm/chunk.ts';
import { CHUNKS_PER_READ_MAX } from '../formats/swarm/chunk-answers.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import { chunksMatching } from '../formats/swarm/verified-chunks.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { entriesOf } from '../projections/read-entries.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { countUnexported } from './audit.ts';
import type { ExportFolder } from './export-folder.ts';
import { ExportedChunks } from './exported-chunks.ts';
import type { ExportedLogs } from './exported-state.ts';
import { withExportedLedger, withExportedLocalstore, withExportedStamps } from './exported-state.ts';
import type { LiveStamps } from './live-stamps.ts';
import type { Manifest } from './manifest.ts';
import { withScratchStore } from './scratch.ts';

/** `chunksLost` are paid for according to the exported logs, and the export does not have their bytes. */
export type ChunkCounts = { chunksAdded: number; chunksLost: number };

/**
 * Copies every chunk that was ever stored and still exists. It goes through the whole history each
 * time, so that a chunk which an earlier export could not get is asked for again.
 */
export function exportChunks(
  api: ApiClient,
  folder: ExportFolder,
  manifest: Manifest,
  onProgress: (done: number, total: number) => void,
): Promise<ChunkCounts> {
  return withScratchStore(async (store) => {
    const [exported, hasher] = [await ExportedChunks.index(folder, store), await loadHasher()];
    let [chunksAdded, isAnyMissing] = [0, false];
    const copy = async (stored: { address: Buffer }[]): Promise<void> => {
      const wanted = await exported.lacking(distinctByAddress(stored).map(({ address }) => address));
      const answers = wanted.length > 0 ? await requestChunks(api, wanted) : [];
      const bodies = answers.map((answer) => (answer.type === 'Found' ? answer : null));
      const chunks = await chunksMatching(hasher, wanted, bodies);
      if (bodies.some((body, index) => body && !chunks[index]))
        throw badProof('the node gave other bytes for a chunk');
      const found = chunks.filter((chunk) => chunk !== null);
      await exported.add(found);
      chunksAdded += found.length;
      isAnyMissing ||= found.length < wanted.length;
    };
    for (const { name, messages } of manifest.logs.filter(({ name }) => isNodeLog(name))) {
      const stored: { address: Buffer }[] = [];
      const log = { name, read: (from: number, to: number) => folder.logs.read(name, from, to) };
      for await (const { header, events } of entriesOf(log, 0, messages ?? 0)) {
        for (const event of events) if (event.type === 'ChunksStored') stored.push(...event.postage.slots);
        while (stored.length >= CHUNKS_PER_READ_MAX) await copy(stored.splice(0, CHUNKS_PER_READ_MAX));
        onProgress(header.index, messages ?? 0);
      }
      await copy(stored);
    }
    return { chunksAdded, chunksLost: isAnyMissing ? await countLost(folder, manifest, exported) : 0 };
  });
}

/** Most chunks that a node does not have were evicted. Only a replay tells which are still paid for. */
function countLost(folder: ExportFolder, manifest: Manifest, exported: ExportedChunks): Promise<number> {
  const logs = { logs: folder.logs, index: { manifest } };
  return withScratchStore((counted) =>
    withExportedLedger(logs, async (ledger) => {
      // What went with a removed member stands in no reserve, and only an audit finds it in the stamps logs.
      if (ledger.size === 0) return 0;
      if (ledger.roster.all.some(({ status }) => status === 'removed'))
        return countUnexported(folder.asSource({ manifest, chunksThrough: [] }));
      return withExportedStamps(logs, ledger, (liveStamps) =>
        countLacking({ logs, ledger, liveStamps, exported, counted }),
      );
    }),
  );
}

async function countLacking({
  logs,
  ledger,
  liveStamps,
  exported,
  counted,
}: {
  logs: ExportedLogs;
  ledger: Ledger;
  liveStamps: LiveStamps;
  exported: ExportedChunks;
  counted: KeyValueStore;
}): Promise<number> {
  let lost = 0;
  for (const { overlay } of ledger.roster.current) {
    await withExportedLocalstore(logs, ledger, overlay, async (localstore) => {
      for await (const page of localstore.reserve()) {
        const absent = await exported.lacking(page.map(({ address }) => address));
        const areHeld = await liveStamps.areHeld(localstore, absent);
        const lacking = absent.filter((_, index) => areHeld[index]);
        const seen = await counted.getMany(lacking);
        lost += lacking.filter((_, index) => at(seen, index) === null).length;
        await counted.write(lacking.map((key) => ({ key, value: EMPTY })));
      }
    });
  }
  return lost;
}
