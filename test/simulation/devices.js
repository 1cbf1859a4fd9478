import { Refusal } from '../../dist/base/refusal.js';
import { SlotMap } from '../../dist/storage/slot-map.js';
import { SlotStore } from '../../dist/storage/slot-store.js';

// What stands in for NATS, RocksDB and the chunk files. Each promises no more than the real one does.

// A new promise each time: a shared one would keep every dead process in memory.
export const forever = () => new Promise(() => {});

/** A JetStream stream, and the appends that are still on their way to it. */
export class Stream {
  inFlight = [];

  constructor(messages = []) {
    this.messages = [...messages];
  }

  take({ position, bytes, receivedAt }) {
    if (position !== this.messages.length) return false;
    this.messages.push({ position, bytes, receivedAt });
    return true;
  }

  deliverLate() {
    for (const append of this.inFlight.splice(0)) this.take(append);
  }
}

/** One process's view of a stream. `life.befalls(name)` says whether that fault happens now. */
export function logOver(name, stream, life) {
  return {
    name,
    start: 0,
    entryBytesMax: 512 * 1024,
    async end() {
      if (life.isOver()) return forever();
      if (life.befalls('no leader')) throw new Refusal('unavailable', 'An election is under way.');
      if (life.befalls('read fails')) throw new Refusal('no_answer', 'The read got no answer.');
      return stream.messages.length;
    },
    async *read(from, to) {
      yield* stream.messages.slice(from, to);
    },
    async append(position, bytes) {
      if (life.isOver()) return forever();
      if (life.befalls('late delivery')) stream.deliverLate();
      if (life.befalls('not sent')) return 'not_sent';
      const append = { position, bytes, receivedAt: life.now() };
      const isDelayed = life.befalls('delayed');
      if (isDelayed || life.befalls('duplicated')) stream.inFlight.push(append);
      const isAppended = !isDelayed && stream.take(append);
      if (life.isOver()) return forever();
      return isDelayed || life.befalls('lost acknowledgement')
        ? 'unknown'
        : isAppended
          ? 'appended'
          : 'conflict';
    },
  };
}

/** Write batches are whole and in order, and a power cut undoes the latest. */
export class Disk {
  undoLog = [];
  /** By slot: its `payload`, whether it `isFreed`, and as `writtenAt` how many entries the vaults log had then. */
  slots = new Map();

  constructor(rows = []) {
    this.rows = new Map(rows);
  }

  /** Nothing may count on the bytes of a slot that was freed. */
  inUse(slot) {
    const { payload, isFreed } = this.slots.get(slot) ?? {};
    return isFreed ? undefined : payload;
  }

  write(changes) {
    const named = changes.map(({ key, value }) => [key.toString('latin1'), value && Buffer.from(value)]);
    this.undoLog.push(named.map(([name]) => [name, this.rows.get(name)]));
    this.set(named);
  }

  dropUnsynced(batches) {
    for (const before of this.undoLog.splice(Math.max(0, this.undoLog.length - batches)).reverse())
      this.set(before);
  }

  set(named) {
    for (const [name, value] of named) value ? this.rows.set(name, value) : this.rows.delete(name);
  }

  under(prefix) {
    const start = prefix.toString('latin1');
    const found = [];
    for (const name of this.rows.keys()) if (name.startsWith(start)) found.push(name);
    return found.sort().map((name) => [name, this.rows.get(name)]);
  }
}

export function storeOver(disk, life) {
  const read = (key) => {
    const value = disk.rows.get(key.toString('latin1'));
    return value ? Buffer.from(value) : null;
  };
  return {
    get: async (key) => read(key),
    getMany: async (keys) => keys.map(read),
    has: async (key) => read(key) !== null,
    async *scan({ prefix, start = Buffer.alloc(0), limit }) {
      const first = Buffer.concat([prefix, start]).toString('latin1');
      for (const [name, value] of disk
        .under(prefix)
        .filter(([each]) => each >= first)
        .slice(0, limit))
        yield { key: Buffer.from(name, 'latin1'), value: Buffer.from(value) };
    },
    write: async (changes) => (life.isOver() ? forever() : disk.write(changes)),
  };
}

const BLANK = Buffer.alloc(4096);

/**
 * The real slot store, on files that are synced at each write. A freed slot is the worst of both kinds: no
 * chunk can be read from it, and yet its bytes stay on the disk until they are overwritten.
 */
export async function slotsOver(disk, recorded, life) {
  const files = {
    async write(slots, payloads) {
      if (life.isOver()) return forever();
      const writtenAt = life.vaultEntries();
      for (const [index, slot] of slots.entries())
        disk.slots.set(slot, { payload: Buffer.from(payloads[index]), isFreed: false, writtenAt });
    },
    read: async (slots) => slots.map((slot) => Buffer.concat([disk.slots.get(slot)?.payload ?? BLANK], 4096)),
    end: async () => Math.max(-1, ...disk.slots.keys()) + 1,
    async punchHoles(slots) {
      if (life.hasEnded) return forever();
      for (const slot of slots) disk.slots.get(slot).isFreed = true;
    },
  };
  return Object.assign(new SlotStore('unused', files, await SlotMap.load(recorded, () => {}), 0), {
    diskCheck: { at: Number.POSITIVE_INFINITY, freeBytes: Number.POSITIVE_INFINITY },
    read: async (slots) => slots.map((slot) => disk.inUse(slot) ?? BLANK),
  });
}
