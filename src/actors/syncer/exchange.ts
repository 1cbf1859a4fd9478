import type { Logger } from 'pino';
import { hex } from '../../base/bytes.ts';
import { isSame } from '../../base/bytes-map.ts';
import { at, collect, mapAhead, slices } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import type { LocalChunks } from '../../cluster/local-chunks.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import {
  discardStampedRuns,
  frameChunks,
  joinRuns,
  partOf,
  type StampedChunks,
  stampedRunsOf,
} from '../../cluster/protocol/stamped-chunks.ts';
import type { Replicator } from '../../cluster/replicator.ts';
import { sendTally } from '../../cluster/tallies.ts';
import type { StampRefId } from '../../events/localstore.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import { areDistinct, shortKey } from '../../formats/swarm/chunk.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { byUpload } from '../../rules/localstore/chunks.ts';
import { checkPostage } from '../../rules/stamps/postage.ts';
import type { Store } from './echo-suppression.ts';

export type ExchangeDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  localstore: Localstore;
  chunks: LocalChunks;
  hasher: Hasher;
  wallet: SigningKey;
  replicator: Replicator;
};

/** Gets one frame of the stamp references from whoever offered them. It is discarded once it is stored. */
export type FetchFrame<StampRef> = (wanted: StampRef[]) => Promise<StampedChunks[]>;

const FRAMES_UNDER_WAY = 5;
const SAMPLED_REFS = 32;
const SAMPLE_STEP_MIN = 16;

/** Stamped chunks on their way out of this node and into it, for push and pull alike. */
export class Exchange {
  /**
   * What is on its way in, so that several offers of one chunk bring it once. Two that share a key take
   * turns.
   */
  private readonly arriving = new Map<number, Promise<unknown>>();

  constructor(private readonly deps: ExchangeDeps) {}

  readonly store: Store = (stamped) => this.deps.replicator.storeHere(stamped, { deferred: false });

  get frameSize(): number {
    return frameChunks(this.deps.messenger.bus.payloadBytesMax);
  }

  /** Those of the stamp references that this node has, with verified bytes and their postage. */
  async pack(ids: StampRefId[]): Promise<StampedChunks[]> {
    const { chunks, wallet } = this.deps;
    if (ids.length > this.frameSize)
      throw new Refusal('too_large', `A frame has at most ${this.frameSize} chunks.`);
    const stampedRuns: StampedChunks[] = [];
    for (const group of byUpload(ids)) {
      stampedRuns.push(...stampedRunsOf(group, await chunks.readHeld(group), wallet));
    }
    return stampedRuns;
  }

  /** Stores what is sound of some stamped chunks, and returns the indexes of the chunks with wrong bytes. */
  async receive(sender: Buffer, stamped: StampedChunks): Promise<number[]> {
    const { sound, refused } = await this.sift(sender, stamped);
    if (sound) await this.store(sound);
    return refused;
  }

  /**
   * Rereads what this node has of the stamp references, and records any damage. A peer may give its copy up
   * against this node's receipt, so that receipt must rest on the bytes and not on the index.
   */
  async recheck(stampRefs: readonly StampRefId[]): Promise<void> {
    const { chunks, messenger } = this.deps;
    const reads = await chunks.read(
      stampRefs.map(({ address }) => address),
      { touch: false },
    );
    if (reads.includes('lost')) await messenger.ask(VALIDATOR.recordDamage, {});
  }

  /**
   * Fetches and stores those of the offered stamp references that this node lacks. Returns how many arrived.
   */
  async absorb<StampRef extends StampRefId>(
    sender: Buffer,
    offered: StampRef[],
    fetch: FetchFrame<StampRef>,
    store: Store = this.store,
  ): Promise<number> {
    let arrived = 0;
    for (let open = await this.stillPaid(offered); open.length > 0; ) {
      const [mine, elsewhere] = [[] as StampRef[], [] as StampRef[]];
      const arrivals = new Set<Promise<unknown>>();
      for (const stampRef of open) {
        const arrival = this.arriving.get(shortKey(stampRef.address));
        if (arrival) arrivals.add(arrival);
        (arrival ? elsewhere : mine).push(stampRef);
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
  private async fetchMissing<StampRef extends StampRefId>(
    sender: Buffer,
    stampRefs: StampRef[],
    fetch: FetchFrame<StampRef>,
    store: Store,
  ): Promise<number> {
    const { wallet } = this.deps;
    const frames = slices(await this.lacking(stampRefs), this.frameSize);
    const fetched: StampedChunks[] = [];
    const sifted = mapAhead(frames, FRAMES_UNDER_WAY, async (frame) => {
      const stampedRuns = await fetch(frame);
      fetched.push(...stampedRuns);
      return Promise.all(stampedRuns.map((stamped) => unlessRefused(this.sift(sender, stamped))));
    });
    const sound = (await collect(sifted)).flat().flatMap((stamped) => stamped?.sound ?? []);
    const stores = joinRuns(sound, wallet).map((stamped) =>
      unlessRefused(store(stamped).then(() => stamped.bodies.length)),
    );
    const counts = await Promise.all(stores);
    discardStampedRuns({ stampedRuns: fetched });
    return counts.reduce((sum: number, count) => sum + (count ?? 0), 0);
  }

  /** Where a sample finds nothing, as on a new node, a chunk too many is cheaper than looking up each. */
  private async lacking<StampRef extends StampRefId>(stampRefs: StampRef[]): Promise<StampRef[]> {
    const { localstore } = this.deps;
    const step = Math.floor(stampRefs.length / SAMPLED_REFS);
    const sample = step < SAMPLE_STEP_MIN ? [] : stampRefs.filter((_, index) => index % step === 0);
    const isAllNew = sample.length > 0 && (await localstore.missing(sample)).length === sample.length;
    return isAllNew ? stampRefs : localstore.missing(stampRefs);
  }

  /**
   * Bad postage is thrown. It and wrong bytes count against the sender, unless the batch has merely expired.
   */
  private async sift(
    sender: Buffer,
    stamped: StampedChunks,
  ): Promise<{ sound: StampedChunks | null; refused: number[] }> {
    const { hasher, wallet } = this.deps;
    const { slots } = stamped.postage;
    const refusal =
      slots.length === stamped.bodies.length && areDistinct(slots.map(({ address }) => address))
        ? await this.checkPostage(stamped)
        : new Refusal('invalid_chunk', 'A parcel needs one chunk for each slot, and no address twice.');
    if (refusal) {
      if (refusal.reason !== 'batch_not_usable') this.blame(sender, slots.length, refusal.message);
      throw refusal;
    }
    const sound: number[] = [];
    const refused: number[] = [];
    for (const [index, { address }] of (await hasher.hash(stamped.bodies)).entries()) {
      (isSame(address, at(slots, index).address) ? sound : refused).push(index);
    }
    if (refused.length > 0) this.blame(sender, refused.length, 'The bytes do not match the address.');
    return { sound: sound.length > 0 ? partOf(stamped, sound, wallet) : null, refused };
  }

  private async stillPaid<StampRef extends StampRefId>(stampRefs: StampRef[]): Promise<StampRef[]> {
    const { ledger, localstore } = this.deps;
    const paid: StampRef[] = [];
    for (const group of byUpload(stampRefs)) {
      const upload = at(group, 0);
      if (!(await ledger.batch(upload.batchId))?.expired && (await localstore.statusOf(upload)) !== 'dropped')
        paid.push(...group);
    }
    return paid;
  }

  private async checkPostage({ postage }: StampedChunks): Promise<Refusal | null> {
    const { ledger, ledgerRunner } = this.deps;
    const check = async (): Promise<Refusal | null> =>
      checkPostage(postage, await ledger.payingBatch(postage.batchId));
    // The batch may have been bought or diluted a moment ago.
    return (await check()) && ledgerRunner.sync().then(check);
  }

  private blame(peer: Buffer, faults: number, problem: string): void {
    sendTally(this.deps.messenger, { peer, faults });
    this.deps.logger.warn(`Refused ${faults} chunks from member ${hex(peer)}. ${problem}`);
  }
}

/** A bad delivery would be just as bad the next time. A failure of this node is worth trying again. */
async function unlessRefused<T>(step: Promise<T>): Promise<T | null> {
  try {
    return await step;
  } catch (error) {
    if (isRefusal(error) && !error.isTransient) return null;
    throw error;
  }
}
