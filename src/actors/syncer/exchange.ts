import { hex } from '../../base/bytes.ts';
import { isSame } from '../../base/bytes-map.ts';
import { at, collect, mapAhead, slices } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import {
  discardParcels,
  frameChunks,
  joinRuns,
  type Parcel,
  parcelsOf,
  partOf,
} from '../../cluster/protocol/stamped-chunks.ts';
import type { HoldId } from '../../events/localstore.ts';
import { areDistinct, shortKey } from '../../formats/swarm/chunk.ts';
import { byUpload } from '../../rules/localstore/chunks.ts';
import { checkPostage } from '../../rules/stamps/postage.ts';
import type { Needs } from '../parts.ts';
import type { Store } from './echo-suppression.ts';

export type ExchangeParts = Needs<
  'ledger' | 'ledgerRunner' | 'localstore' | 'chunks' | 'hasher' | 'wallet' | 'replicator' | 'tallies'
>;

/** Gets one frame of the holds from whoever offered them. It is discarded once it is stored. */
export type FetchFrame<Hold> = (wanted: Hold[]) => Promise<Parcel[]>;

const FRAMES_UNDER_WAY = 5;
const SAMPLED_HOLDS = 32;
const SAMPLE_STEP_MIN = 16;

/** Stamped chunks on their way out of this node and into it, for push and pull alike. */
export class Exchange {
  /** What is on its way in, so that several offers of one chunk bring it once. Two that share a key take turns. */
  private readonly arriving = new Map<number, Promise<unknown>>();

  constructor(private readonly parts: ExchangeParts) {}

  readonly store: Store = (parcel) => this.parts.replicator.storeHere(parcel, { deferred: false });

  get frameSize(): number {
    return frameChunks(this.parts.messenger.bus.payloadBytesMax);
  }

  /** Those of the holds that this node has, with verified bytes and their postage. */
  async pack(ids: HoldId[]): Promise<Parcel[]> {
    const { chunks, wallet } = this.parts;
    if (ids.length > this.frameSize)
      throw new Refusal('too_large', `A frame has at most ${this.frameSize} chunks.`);
    const parcels: Parcel[] = [];
    for (const group of byUpload(ids)) {
      parcels.push(...parcelsOf(group, await chunks.readHeld(group), wallet));
    }
    return parcels;
  }

  /** Stores what is sound of a parcel, and returns the indexes of the chunks with wrong bytes. */
  async receive(sender: Buffer, parcel: Parcel): Promise<number[]> {
    const { sound, refused } = await this.sift(sender, parcel);
    if (sound) await this.store(sound);
    return refused;
  }

  /**
   * Rereads what this node has of the holds, and records any damage. A peer may give its copy up against
   * this node's receipt, so that receipt must rest on the bytes and not on the index.
   */
  async recheck(holds: readonly HoldId[]): Promise<void> {
    const { chunks, messenger } = this.parts;
    const reads = await chunks.read(
      holds.map(({ address }) => address),
      { touch: false },
    );
    if (reads.includes('lost')) await messenger.ask(VALIDATOR.recordDamage, {});
  }

  /** Fetches and stores those of the offered holds that this node lacks. Returns how many arrived. */
  async absorb<Hold extends HoldId>(
    sender: Buffer,
    offered: Hold[],
    fetch: FetchFrame<Hold>,
    store: Store = this.store,
  ): Promise<number> {
    let arrived = 0;
    for (let open = await this.stillPaid(offered); open.length > 0; ) {
      const [mine, elsewhere] = [[] as Hold[], [] as Hold[]];
      const arrivals = new Set<Promise<unknown>>();
      for (const hold of open) {
        const arrival = this.arriving.get(shortKey(hold.address));
        if (arrival) arrivals.add(arrival);
        (arrival ? elsewhere : mine).push(hold);
      }
      const others = Promise.allSettled(arrivals);
      arrived += await this.expecting(mine, this.fetchMissing(sender, mine, fetch, store));
      await others;
      open = elsewhere;
    }
    return arrived;
  }

  async expecting<T>(chunks: readonly { address: Buffer }[], arrival: Promise<T>): Promise<T> {
    const names = chunks.map(({ address }) => shortKey(address));
    const settled = arrival.finally(() => {
      for (const name of names) this.arriving.delete(name);
    });
    for (const name of names) this.arriving.set(name, settled);
    return settled;
  }

  /** Frames are stored together, as each store costs a disk sync and a log entry. */
  private async fetchMissing<Hold extends HoldId>(
    sender: Buffer,
    holds: Hold[],
    fetch: FetchFrame<Hold>,
    store: Store,
  ): Promise<number> {
    const { wallet } = this.parts;
    const frames = slices(await this.lacking(holds), this.frameSize);
    const fetched: Parcel[] = [];
    const sifted = mapAhead(frames, FRAMES_UNDER_WAY, async (frame) => {
      const parcels = await fetch(frame);
      fetched.push(...parcels);
      return Promise.all(parcels.map((parcel) => unlessRefused(this.sift(sender, parcel))));
    });
    const sound = (await collect(sifted)).flat().flatMap((parcel) => parcel?.sound ?? []);
    const stores = joinRuns(sound, wallet).map((parcel) =>
      unlessRefused(store(parcel).then(() => parcel.bodies.length)),
    );
    const counts = await Promise.all(stores);
    discardParcels({ parcels: fetched });
    return counts.reduce((sum: number, count) => sum + (count ?? 0), 0);
  }

  /** Where a sample finds nothing, as on a new node, a chunk too many is cheaper than looking up each. */
  private async lacking<Hold extends HoldId>(holds: Hold[]): Promise<Hold[]> {
    const { localstore } = this.parts;
    const step = Math.floor(holds.length / SAMPLED_HOLDS);
    const sample = step < SAMPLE_STEP_MIN ? [] : holds.filter((_, index) => index % step === 0);
    const isAllNew = sample.length > 0 && (await localstore.missing(sample)).length === sample.length;
    return isAllNew ? holds : localstore.missing(holds);
  }

  /** Bad postage is thrown. It and wrong bytes count against the sender, unless the batch has merely expired. */
  private async sift(sender: Buffer, parcel: Parcel): Promise<{ sound: Parcel | null; refused: number[] }> {
    const { hasher, wallet } = this.parts;
    const { slots } = parcel.postage;
    const refusal =
      slots.length === parcel.bodies.length && areDistinct(slots.map(({ address }) => address))
        ? await this.checkPostage(parcel)
        : new Refusal('invalid_chunk', 'A parcel needs one chunk for each slot, and no address twice.');
    if (refusal) {
      if (refusal.reason !== 'batch_not_usable') this.blame(sender, slots.length, refusal.message);
      throw refusal;
    }
    const sound: number[] = [];
    const refused: number[] = [];
    for (const [index, { address }] of (await hasher.hash(parcel.bodies)).entries()) {
      (isSame(address, at(slots, index).address) ? sound : refused).push(index);
    }
    if (refused.length > 0) this.blame(sender, refused.length, 'The bytes do not match the address.');
    return { sound: sound.length > 0 ? partOf(parcel, sound, wallet) : null, refused };
  }

  private async stillPaid<Hold extends HoldId>(holds: Hold[]): Promise<Hold[]> {
    const { ledger, localstore } = this.parts;
    const paid: Hold[] = [];
    for (const group of byUpload(holds)) {
      const upload = at(group, 0);
      if (!(await ledger.batch(upload.batchId))?.expired && (await localstore.fateOf(upload)) !== 'dropped')
        paid.push(...group);
    }
    return paid;
  }

  private async checkPostage({ postage }: Parcel): Promise<Refusal | null> {
    const { ledger, ledgerRunner } = this.parts;
    const check = async (): Promise<Refusal | null> =>
      checkPostage(postage, await ledger.holder(postage.batchId));
    // The batch may have been bought or diluted a moment ago.
    return (await check()) && ledgerRunner.sync().then(check);
  }

  private blame(peer: Buffer, faults: number, problem: string): void {
    this.parts.tallies.next({ peer, faults });
    this.parts.logger.warn(`Refused ${faults} chunks from member ${hex(peer)}. ${problem}`);
  }
}

/** A bad parcel would be just as bad the next time. A failure of this node is worth trying again. */
async function unlessRefused<T>(step: Promise<T>): Promise<T | null> {
  try {
    return await step;
  } catch (error) {
    if (isRefusal(error) && !error.isTransient) return null;
    throw error;
  }
}
