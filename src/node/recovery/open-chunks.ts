import { isRefusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { LocalChunks } from '../../cluster/local-chunks.ts';
import type { NodeRunner } from '../../cluster/logs.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { withSlotFiles } from '../../storage/slot-files.ts';
import { SlotStore } from '../../storage/slot-store.ts';
import { unrecordedSlots } from '../../storage/unrecorded-slots.ts';
import type { DataFolder } from '../data-folder.ts';
import type { Startup } from '../start/environment.ts';
import type { LogMark } from './log-mark.ts';
import { findLostChunks } from './lost-chunks.ts';
import { datedFolderIn, SetAsideChunks, saveUnnamedSlots } from './set-aside.ts';

type Opening = {
  folder: DataFolder;
  localstore: Localstore;
  nodeRunner: NodeRunner;
  hasher: Hasher;
  mark: LogMark;
  /** Whether the node's log has reached the mark, and has taken an append of this process. */
  isWritable: boolean;
};

/** Opens a starting node's chunks. Slots that its log does not name are reclaimed only if that log is whole. */
export async function openChunks(startup: Startup, opening: Opening): Promise<LocalChunks> {
  const { config, teardown } = startup;
  const { folder, localstore, hasher, mark, isWritable } = opening;
  if (isWritable) await saveWhatIsInDoubt(startup, opening);
  await mark.follow(startup);
  const slots = await SlotStore.open(folder.pathOf('chunks'), localstore.slotPages(), {
    freeDiskBytesMin: config.minFreeDisk,
    reclaim: isWritable,
  });
  teardown.add(() => slots.close());
  const setAside = await SetAsideChunks.open(folder, hasher);
  teardown.add(() => setAside?.close());
  return new LocalChunks(localstore, slots, hasher, setAside);
}

function saveWhatIsInDoubt({ logger }: Startup, opening: Opening): Promise<void> {
  const { folder, localstore, mark } = opening;
  return withSlotFiles(folder.pathOf('chunks'), async (files) => {
    // A search that cannot be finished proves nothing, so the slots are then saved like any others in doubt.
    const found = await findLostChunks(opening, files).catch((error) =>
      isRefusal(error) ? null : Promise.reject(error),
    );
    if (found) logger.info(`Found ${counted(found, 'lost chunk')} again in the chunk files.`);
    if (mark.isKnown && found !== null) return;
    const directory = datedFolderIn(folder);
    const saved = await saveUnnamedSlots(directory, unrecordedSlots(files, localstore.slotPages()));
    if (saved === 0) return;
    logger.warn(
      `This node's log does not account for ${counted(saved, 'slot')} with bytes, and nothing proves that they ` +
        `are free. They are saved in ${directory}. Delete that once you know that no file is missing.`,
    );
  });
}
