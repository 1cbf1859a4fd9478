import { at } from '../base/collections.ts';

// Slot use is a bitmap in pages. Bit `slot % 8` of byte `slot / 8` is set while the slot is taken.
const SLOTS_PER_PAGE = 4096;
export const PAGE_BYTES = SLOTS_PER_PAGE / 8;

export type SlotPage = { page: number; bits: Buffer };
export type SlotPages = AsyncIterable<SlotPage> | Iterable<SlotPage>;

export function pageOf(slot: number): number {
  return Math.floor(slot / SLOTS_PER_PAGE);
}

export function isTaken(bits: Buffer, slot: number): boolean {
  return ((at(bits, (slot % SLOTS_PER_PAGE) >> 3) >> (slot % 8)) & 1) === 1;
}

export function setTaken(bits: Buffer, slot: number, taken: boolean): void {
  const byte = (slot % SLOTS_PER_PAGE) >> 3;
  const mask = 1 << (slot % 8);
  bits[byte] = taken ? at(bits, byte) | mask : at(bits, byte) & ~mask;
}

const FULL_PAGE = Buffer.alloc(PAGE_BYTES, 0xff);

/** Hands out free slots, freed ones first. Only pages with a free slot take memory. */
export class SlotMap {
  private readonly withRoom = new Map<number, Buffer>();
  private pageCount = 0;
  /** One past the highest slot that was taken when the map was loaded. */
  loadedEnd = 0;

  /** Takes the stored pages in ascending order, and reports each one's last taken slot. */
  static async load(pages: SlotPages, onTaken: (slot: number) => void): Promise<SlotMap> {
    const map = new SlotMap();
    for await (const { page, bits } of pages) {
      const lastByte = bits.findLastIndex((byte) => byte !== 0);
      if (lastByte < 0) continue;
      while (map.pageCount < page) map.addPage();
      if (!bits.equals(FULL_PAGE)) map.withRoom.set(page, Buffer.from(bits));
      map.pageCount = page + 1;
      map.loadedEnd = page * SLOTS_PER_PAGE + lastByte * 8 + 32 - Math.clz32(at(bits, lastByte));
      onTaken(map.loadedEnd - 1);
    }
    return map;
  }

  take(count: number): number[] {
    const slots: number[] = [];
    while (slots.length < count) {
      const [page, bits] = this.withRoom.entries().next().value ?? this.addPage();
      for (const slot of freeSlotsOf({ page, bits }, count - slots.length)) {
        setTaken(bits, slot, true);
        slots.push(slot);
      }
      if (bits.equals(FULL_PAGE)) this.withRoom.delete(page);
    }
    return slots;
  }

  free(slots: readonly number[]): void {
    for (const slot of slots) {
      const bits = this.withRoom.get(pageOf(slot)) ?? Buffer.from(FULL_PAGE);
      this.withRoom.set(pageOf(slot), bits);
      setTaken(bits, slot, false);
    }
  }

  get pagesWithRoom(): number[] {
    return [...this.withRoom.keys()];
  }

  /** Takes all the free slots of one page. */
  takePage(page: number): number[] {
    const bits = this.withRoom.get(page);
    this.withRoom.delete(page);
    return bits ? freeSlotsOf({ page, bits }, SLOTS_PER_PAGE) : [];
  }

  /** The free slots, a page at a time. */
  *freeSlots(): Generator<number[]> {
    for (const [page, bits] of this.withRoom) yield freeSlotsOf({ page, bits }, SLOTS_PER_PAGE);
  }

  private addPage(): [number, Buffer] {
    const added: [number, Buffer] = [this.pageCount++, Buffer.alloc(PAGE_BYTES)];
    this.withRoom.set(...added);
    return added;
  }
}

function freeSlotsOf({ page, bits }: SlotPage, countMax: number): number[] {
  const slots: number[] = [];
  const end = (page + 1) * SLOTS_PER_PAGE;
  const firstByte = bits.findIndex((byte) => byte !== 0xff);
  for (let slot = page * SLOTS_PER_PAGE + firstByte * 8; slot < end && slots.length < countMax; slot++) {
    if (!isTaken(bits, slot)) slots.push(slot);
  }
  return slots;
}
