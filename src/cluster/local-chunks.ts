import { randomInt } from 'node:crypto';
import { Subject } from 'rxjs';
import { isSame } from '../base/bytes-map.ts';
import { at } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import type { Place, StampRefId } from '../events/localstore.ts';
import type { Chunk, ChunkBody, Hasher } from '../formats/swarm/chunk.ts';
import { FULL_SPAN, PAYLOAD_BYTES_MAX } from '../formats/swarm/chunk.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import type { PulledStampRef } from '../projections/localstore/pull-pages.ts';
import { type ChunkLocation, decodeChunk } from '../projections/localstore/rows.ts';
import type { StampRef } from '../rules/localstore/chunks.ts';
import type { SlotStore } from '../storage/slot-store.ts';

/** `lost` is a reserve chunk whose bytes are gone or damaged. */
export type LocalRead = Chunk | 'absent' | 'lost';
export type HeldChunk = { chunk: LocalRead; stampRefs: readonly StampRef[] };
export type Located = Place & { address: Buffer };

/** Verified chunks by address. Null stands for one that is not there. */
export type ChunkLookup = { get(addresses: readonly Buffer[]): Promise<(Chunk | null)[]> };

const RUN_CHUNKS_MIN = 16;

/** This node's chunk bytes: verified reads, and writes that wait for the event that names them. */
export class LocalChunks {
  /** Cached chunks that somebody has read. */
  readonly touched = new Subject<Buffer[]>();
  readonly damaged = new Subject<Located[]>();
  /** While this is set, every read is refused with it. */
  suspension: Refusal | null = null;
  private readonly freeing = new Set<Promise<unknown>>();
  private readonly staged = new Map<number, Place[]>();
  private readonly reads = new Set<Promise<unknown>>();

  constructor(
    private readonly localstore: Localstore,
    readonly slots: SlotStore,
    private readonly hasher: Hasher,
    private readonly setAside: ChunkLookup | null = null,
  ) {
    // The entry that frees these slots is in the log, and NATS has acknowledged it.
    localstore.changed.subscribe(
      ({ freedSlots, erases }) => void this.free(freedSlots, { overwrite: erases }),
    );
  }

  /** `touch` counts the read as a use of the cache. What a restore has set aside is found too. */
  read(addresses: readonly Buffer[], { touch }: { touch: boolean }): Promise<LocalRead[]> {
    return this.reading(async () => {
      const reads = await this.readVerified(addresses, await this.localstore.locate(addresses), touch);
      if (!this.setAside || !reads.includes('absent')) return reads;
      const setAside = await this.readSetAside(addresses);
      return reads.map((read, index) => (read === 'absent' ? (setAside[index] ?? read) : read));
    });
  }

  get hasSetAside(): boolean {
    return this.setAside !== null;
  }

  async readSetAside(addresses: readonly Buffer[]): Promise<(Chunk | null)[]> {
    if (!this.setAside) return addresses.map(() => null);
    const [chunks, isErased] = await Promise.all([
      this.setAside.get(addresses),
      this.localstore.areErased(addresses),
    ]);
    return chunks.map((chunk, index) => (isErased[index] ? null : chunk));
  }

  /**
   * As `read`, for neighbouring leaves of a file. If the first and the last lie as far apart as they
   * would side by side, the rest are sought between them without the index. Their hashes decide.
   */
  async readLeaves(addresses: readonly Buffer[]): Promise<LocalRead[]> {
    const { length: count } = addresses;
    const [first, last] =
      count < RUN_CHUNKS_MIN
        ? []
        : await this.localstore.locate([at(addresses, 0), at(addresses, count - 1)]);
    const start = first?.slot ?? null;
    if (first && last && start !== null && !first.cached && !last.cached && last.slot === start + count - 1) {
      const guessed = addresses.map((address, index) => {
        const { span, length } = index === count - 1 ? last : first;
        return { address, slot: start + index, span, length };
      });
      const chunks = await this.verify(guessed);
      if (!chunks.includes(null)) return chunks as Chunk[];
    }
    return this.read(addresses, { touch: true });
  }

  /**
   * The chunk of each stamp reference, with all that it has here. The pull index remembers a file slot for
   * its references, which is tried first.
   */
  async readHeld(ids: readonly (StampRefId | PulledStampRef)[]): Promise<HeldChunk[]> {
    const hinted = ids.filter(
      (id): id is PulledStampRef & { slot: number } => 'slot' in id && id.slot !== null,
    );
    const chunks = await this.verify(
      hinted.map(({ address, slot }) => ({ address, slot, span: FULL_SPAN, length: PAYLOAD_BYTES_MAX })),
    );
    let next = 0;
    const found = ids.map((id): HeldChunk | null => {
      const chunk = id === hinted[next] && chunks[next++];
      if (!chunk) return null;
      const { batchId, uploadId, position, timestamp, id: pullId } = id as PulledStampRef;
      return {
        chunk,
        stampRefs: [{ batchId, uploadId, position, timestamp, signature: null, pullId, pushId: 0 }],
      };
    });
    const rest = (
      await this.lookUpHeld(ids.filter((_, index) => !found[index]).map(({ address }) => address))
    ).reverse();
    return found.map((held) => held ?? (rest.pop() as HeldChunk));
  }

  private lookUpHeld(addresses: readonly Buffer[]): Promise<HeldChunk[]> {
    return this.reading(async () => {
      const locations = await this.localstore.locate(addresses);
      const chunks = await this.readVerified(addresses, locations, false);
      return locations.map((location, index) => ({
        chunk: at(chunks, index),
        stampRefs: location ? decodeChunk(location.row, 0).stampRefs : [],
      }));
    });
  }

  async verify(located: readonly Located[]): Promise<(Chunk | null)[]> {
    if (this.suspension) throw this.suspension;
    return verifySlots(this.slots, this.hasher, located);
  }

  /** Makes the payloads durable and has `record` name them. Unless it takes the ticket, they are freed. */
  async stage(bodies: readonly ChunkBody[], record: (ticket: number) => Promise<unknown>): Promise<void> {
    const slots = await this.slots.put(bodies.map(({ payload }) => payload));
    const ticket = randomInt(2 ** 48 - 1);
    this.staged.set(
      ticket,
      bodies.map(({ span, payload }, index) => ({ slot: at(slots, index), span, length: payload.length })),
    );
    try {
      await record(ticket);
    } finally {
      // No event can name slots whose ticket was never taken.
      if (this.staged.delete(ticket)) await this.free(slots, { overwrite: true });
    }
  }

  /** The taker must free whichever of these slots it does not get into the log. */
  take(ticket: number): Place[] {
    const places = this.staged.get(ticket);
    if (!places) throw new Refusal('not_found', 'No chunks are staged under that ticket.');
    this.staged.delete(ticket);
    return places;
  }

  /** Waits for the reads under way, which may have looked these slots up already. */
  async free(slots: readonly number[], terms?: { overwrite: boolean }): Promise<void> {
    if (slots.length === 0) return;
    const freeing = Promise.allSettled(this.reads).then(() => this.slots.free(slots, terms));
    this.freeing.add(freeing);
    await freeing.finally(() => this.freeing.delete(freeing));
  }

  /** Resolves once no slot that the node's log has freed so far holds any bytes. */
  async wipe(): Promise<void> {
    await Promise.allSettled(this.freeing);
    await this.slots.wipeFreeSlots();
  }

  private reading<T>(read: () => Promise<T>): Promise<T> {
    const reading = read().finally(() => this.reads.delete(reading));
    this.reads.add(reading);
    return reading;
  }

  private async readVerified(
    addresses: readonly Buffer[],
    locations: (ChunkLocation | null)[],
    touch: boolean,
  ): Promise<LocalRead[]> {
    const located: Located[] = [];
    for (const [index, location] of locations.entries()) {
      if (!location || location.slot === null) continue;
      located.push({
        address: at(addresses, index),
        slot: location.slot,
        span: location.span,
        length: location.length,
      });
    }
    const chunks = await this.verify(located);
    const damaged = located.filter((_, index) => !chunks[index]);
    if (damaged.length > 0) this.damaged.next(damaged);
    const cached = touch ? addresses.filter((_, index) => locations[index]?.cached) : [];
    if (cached.length > 0) this.touched.next(cached);
    let next = 0;
    return locations.map((location) => {
      if (!location) return 'absent';
      return (location.slot === null ? null : chunks[next++]) ?? (location.cached ? 'absent' : 'lost');
    });
  }
}

/** Null where the bytes in a slot are not those of the address. */
export async function verifySlots(
  files: Pick<SlotStore, 'read'>,
  hasher: Hasher,
  located: readonly Located[],
): Promise<(Chunk | null)[]> {
  const slots = await files.read(located.map(({ slot }) => slot));
  const chunks = await hasher.hash(
    located.map(({ span, length }, index) => {
      const bytes = at(slots, index);
      return { span, payload: length < bytes.length ? bytes.subarray(0, length) : bytes };
    }),
  );
  return chunks.map((chunk, index) => (isSame(chunk.address, at(located, index).address) ? chunk : null));
}
