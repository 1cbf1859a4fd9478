import { Refusal } from '../../dist/base/refusal.js';
import { SlotMap } from '../../dist/storage/slot-map.js';

// What stands in for NATS, RocksDB and the chunk files. Each promises no more than the real one does.

// A new promise each time: a shared one would keep every dead process in memory.
const forever = () => new Promise(() => {});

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

  constructor(rows = [], slots = []) {
    this.rows = new Map(rows);
    this.slots = new Map(slots);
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
    return [...this.rows]
      .filter(([name]) => name.startsWith(start))
      .sort(([one], [other]) => (one < other ? -1 : 1));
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

/** Slots are synced before `put` returns, and a freed one loses its bytes. */
export async function slotsOver(disk, recorded, life) {
  const map = await SlotMap.load(recorded, () => {});
  return {
    async put(payloads) {
      if (life.isOver()) return forever();
      const slots = map.take(payloads.length);
      for (const [index, slot] of slots.entries()) disk.slots.set(slot, payloads[index]);
      return slots;
    },
    read: async (slots) => slots.map((slot) => disk.slots.get(slot) ?? Buffer.alloc(4096)),
    async free(slots) {
      if (life.hasEnded) return;
      for (const slot of slots) disk.slots.delete(slot);
      map.free(slots);
    },
  };
}
