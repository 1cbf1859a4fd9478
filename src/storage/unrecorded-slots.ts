import { at } from '../base/collections.ts';
import { SLOT_BYTES, type SlotFiles } from './slot-files.ts';
import { SlotMap, type SlotPages } from './slot-map.ts';

const SLOTS_PER_READ = 1024;
const BLANK = Buffer.alloc(SLOT_BYTES);

export function isBlank(slot: Buffer): boolean {
  return slot.equals(BLANK);
}

/** The contents of the slots that hold something although the record calls them free, some at a time. */
export async function* unrecordedSlots(files: SlotFiles, recorded: SlotPages): AsyncGenerator<Buffer[]> {
  const [map, end] = [await SlotMap.load(recorded, () => {}), await files.end()];
  for (let free = map.take(SLOTS_PER_READ); at(free, 0) < end; free = map.take(SLOTS_PER_READ))
    yield (await files.read(free.filter((slot) => slot < end))).filter((slot) => !isBlank(slot));
}
