import { mapKey } from '../base/bytes.ts';
import { addTo, at, slices } from '../base/collections.ts';
import { isNodeLog } from '../events/localstore.ts';
import { RUN_SLOTS_MAX } from '../formats/swarm/stamp.ts';
import { entriesOf } from '../projections/read-entries.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import type { ExportFolder } from './export-folder.ts';
import { ExportedChunks } from './exported-chunks.ts';
import { withExportedLedger, withExportedLocalstore, withExportedStamps } from './exported-state.ts';
import type { Manifest } from './manifest.ts';
import { withScratchStore } from './scratch.ts';

/**
 * Takes the chunks out of an export that its own logs show as erased, and as held by nothing else. It returns
 * how many.
 */
export async function dropErasedChunks(folder: ExportFolder, manifest: Manifest): Promise<number> {
  const byFrame = await withScratchStore((store) => erasedChunksIn(folder, manifest, store));
  if (byFrame && (byFrame.size > 0 || (await folder.hasRemnants()))) await folder.dropChunks(byFrame);
  return [...(byFrame?.values() ?? [])].reduce((sum, { length }) => sum + length, 0);
}

/** By frame. Null if nothing was ever erased. */
async function erasedChunksIn(
  folder: ExportFolder,
  manifest: Manifest,
  store: KeyValueStore,
): Promise<Map<number, Buffer[]> | null> {
  const logs = { logs: folder.logs, index: { manifest } };
  const candidates = new Map<string, { address: Buffer; frame: number }>();
  let exported: ExportedChunks | undefined;
  for (const { name, messages } of manifest.logs.filter((log) => isNodeLog(log.name))) {
    for await (const { events } of entriesOf(
      folder.asSource({ manifest, chunksThrough: null }).log(name),
      0,
      messages ?? 0,
    )) {
      for (const { addresses } of events.filter((event) => event.type === 'ChunksErased')) {
        exported ??= await ExportedChunks.index(folder, store);
        for (const [index, frame] of (await exported.framesOf(addresses)).entries())
          if (frame !== null)
            candidates.set(mapKey(at(addresses, index)), {
              address: Buffer.from(at(addresses, index)),
              frame,
            });
      }
    }
  }

  // Members that were removed count too, since this export may be the last copy of what they held.
  if (candidates.size > 0) {
    await withExportedLedger(logs, (ledger) =>
      withExportedStamps(logs, ledger, async (liveStamps) => {
        for (const { overlay } of ledger.roster.all)
          await withExportedLocalstore(logs, ledger, overlay, async (localstore) => {
            for (const some of slices([...candidates], RUN_SLOTS_MAX)) {
              const areHeld = await liveStamps.areHeld(
                localstore,
                some.map(([, { address }]) => address),
              );
              for (const [name] of some.filter((_, index) => areHeld[index])) candidates.delete(name);
            }
          });
      }),
    );
  }

  const byFrame = new Map<number, Buffer[]>();
  for (const { address, frame } of candidates.values()) addTo(byFrame, frame, address);
  return exported ? byFrame : null;
}
