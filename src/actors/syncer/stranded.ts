import type { Logger } from 'pino';
import { hex, mapKey } from '../../base/bytes.ts';
import { at, collect, mapAhead } from '../../base/collections.ts';
import type { Archives } from '../../cluster/archives.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import type { Peers } from '../../cluster/peers.ts';
import { postageFor, stampRefsOf } from '../../cluster/protocol/stamped-chunks.ts';
import type { Replicator } from '../../cluster/replicator.ts';
import type { Retriever } from '../../cluster/retriever.ts';
import { decode, encode, hash32, uint, type Value } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import { nodeLogName } from '../../events/localstore.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { areaContains, isSameArea } from '../../formats/swarm/overlay.ts';
import { NO_UPLOAD, type Postage, runsOf, signPostage } from '../../formats/swarm/stamp.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { entriesOf } from '../../projections/read-entries.ts';
import { isStoring } from '../../rules/ledger/members.ts';
import type { Member } from '../../rules/ledger/state.ts';
import { checkPostage } from '../../rules/stamps/postage.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { keyOf, registerSpaces } from '../../storage/keys.ts';

/** What this node has found in the logs of members that have gone. A search makes it again. */
const SPACES = registerSpaces({ strandedSearch: 0x40 });

export type StrandedDeps = {
  logger: Logger;
  ledger: Ledger;
  localstore: Localstore;
  store: KeyValueStore;
  archives: Archives;
  peers: Peers;
  issuers: Issuers;
  retriever: Retriever;
  replicator: Replicator;
  wallet: SigningKey;
};

/**
 * What a member's log has shown up to the position `end`, for one area of this node. The entries from
 * `from` up to `to` name `chunks` stranded chunks.
 */
const searchRecord = struct({
  areaVersion: uint,
  end: uint,
  from: uint,
  to: uint,
  chunks: uint,
  example: optional(hash32),
});
type Search = Value<typeof searchRecord>;

const NOTHING = { from: 0, to: 0, chunks: 0, example: null };
/** A search that found something is repeated, but takes at most a tenth of the time. */
const REST_PER_WORK = 9;
const REST_MS_MIN = 2000;

/**
 * Finds stranded chunks: those that are paid for and belong on this node, but that only a member had
 * which has gone. No live member knows of them, so it reads the log of the one that has gone.
 */
export class StrandedChunks {
  private readonly searches = new Map<string, Search & { repeatAt: number }>();

  constructor(private readonly deps: StrandedDeps) {}

  /** A member whose log has not been searched yet counts with its whole reserve. */
  get backlog(): number {
    const unsearched = ({ overlay }: Member): number =>
      Math.max(1, this.deps.peers.presenceOf(overlay).last?.reserve ?? 0);
    return this.goneMembers().reduce(
      (sum, member) => sum + (this.searchOf(member)?.chunks ?? unsearched(member)),
      0,
    );
  }

  /** The stranded chunks of removed members, who cannot bring them back. */
  get lost(): { chunks: number; example: Buffer | null } {
    const found = this.goneMembers()
      .filter(({ status }) => status === 'removed')
      .flatMap((member) => this.searchOf(member) ?? []);
    return {
      chunks: found.reduce((sum, { chunks }) => sum + chunks, 0),
      example: found.find(({ example }) => example)?.example ?? null,
    };
  }

  /** `isPulling` defers it, since until pull sync is done most of a grown area is missing here. */
  async round({ isPulling }: { isPulling: boolean }, signal: AbortSignal): Promise<void> {
    const { ledger, localstore, peers } = this.deps;
    const gone = this.goneMembers();
    // A member that is back may write more, so its log is read on when it goes again.
    for (const name of this.searches.keys()) if (!gone.map(nameOf).includes(name)) this.searches.delete(name);
    if (isPulling || !isSameArea(localstore.totals.area, ledger.roster.placement.areaOf(peers.overlay)))
      return;
    for (const member of gone) {
      if (performance.now() >= (this.searchOf(member)?.repeatAt ?? 0)) await this.search(member, signal);
    }
  }

  /** A member that has left handed everything over. A storing one that is silent is still counted on. */
  private goneMembers(): Member[] {
    const { ledger, peers } = this.deps;
    const hasGone = (member: Member): boolean => {
      if (member.status === 'left' || isStoring(member)) return false;
      if (member.status === 'absent') return !peers.isLive(member.overlay);
      return member.status === 'removed' || !peers.isWorthAsking(member.overlay);
    };
    const self = ledger.roster.find(peers.overlay);
    return self && isStoring(self) ? ledger.roster.all.filter(hasGone) : [];
  }

  private searchOf(member: Member): (Search & { repeatAt: number }) | undefined {
    const { ledger, localstore, peers } = this.deps;
    const { area, areaVersion } = localstore.totals;
    const search = this.searches.get(nameOf(member));
    const isCurrent =
      search?.areaVersion === areaVersion && isSameArea(area, ledger.roster.placement.areaOf(peers.overlay));
    return isCurrent ? search : undefined;
  }

  private async search(member: Member, signal: AbortSignal): Promise<void> {
    const { localstore, store, archives, logger } = this.deps;
    const startedAt = performance.now();
    const { areaVersion } = localstore.totals;
    const key = keyOf(SPACES.strandedSearch, member.overlay);
    const row = await store.get(key);
    const stored = row && decode(searchRecord, row, 'row');
    const before = stored?.areaVersion === areaVersion ? stored : { ...NOTHING, end: 0 };
    const log = archives.log(nodeLogName(member.overlay));
    const search: Search = { ...NOTHING, areaVersion, end: await log.end() };
    for (const [from, to] of [
      [before.from, before.to],
      [before.end, search.end],
    ] as const) {
      for await (const { position, events } of entriesOf(log, from, to)) {
        if (signal.aborted) return;
        for (const event of events) {
          const stranded = event.type === 'ChunksStored' ? await this.recoverEach(event.postage) : [];
          if (stranded.length === 0) continue;
          if (search.chunks === 0) Object.assign(search, { from: position, example: at(stranded, 0) });
          search.to = position + 1;
          search.chunks += stranded.length;
        }
      }
    }
    await store.write([{ key, value: encode(searchRecord, search) }]);
    const restMs = Math.max(REST_MS_MIN, (performance.now() - startedAt) * REST_PER_WORK);
    const repeatAt = search.chunks > 0 ? performance.now() + restMs : Number.POSITIVE_INFINITY;
    if (search.example && !this.searches.get(nameOf(member))?.chunks) {
      const whose = `member ${hex(member.overlay)}, which ${member.status === 'removed' ? 'was removed' : 'is silent'}`;
      logger.error(`${search.chunks} paid chunks, such as ${hex(search.example)}, were only on ${whose}.`);
    }
    this.searches.set(nameOf(member), { ...search, repeatAt });
  }

  /** Small uploads to vaults share a run, and each is owed or not by itself. */
  private async recoverEach(postage: Postage): Promise<Buffer[]> {
    const { ledger, wallet } = this.deps;
    const runs = runsOf(postage);
    if (runs[0] === postage) return this.recover(postage);
    if (checkPostage(postage, await ledger.payingBatch(postage.batchId))) return [];
    return (await collect(mapAhead(runs, 1, (run) => this.recover(signPostage(run, wallet))))).flat();
  }

  /** Stores those of the owed chunks whose bytes any member still has, as cache say. It returns the others. */
  private async recover(postage: Postage): Promise<Buffer[]> {
    const { retriever, replicator, wallet } = this.deps;
    const indexes = await this.owed(postage);
    const addresses = indexes.map((index) => at(postage.slots, index).address);
    const reads = await retriever.find(addresses, { cache: false });
    const found = new Map(
      indexes.flatMap((index, place) => {
        const read = at(reads, place);
        return typeof read === 'string' ? [] : [[index, read] as const];
      }),
    );
    if (found.size > 0) {
      const part = postageFor(postage, [...found.keys()], wallet);
      await replicator.storeHere({ postage: part, bodies: [...found.values()] }, { deferred: false });
    }
    return addresses.filter((_, place) => !found.has(at(indexes, place)));
  }

  /** The indexes of the slots that this node should hold, and does not. */
  private async owed(postage: Postage): Promise<number[]> {
    const { ledger, localstore, issuers } = this.deps;
    const { batchId, uploadId, slots } = postage;
    const batch = await ledger.payingBatch(batchId);
    if (!batch || batch.expired) return [];
    const here = stampRefsOf(postage)
      .map((stampRef, index) => ({ ...stampRef, index, position: at(slots, index).position }))
      .filter(({ address }) => areaContains(localstore.totals.area, address));
    const lacking = await localstore.missing(here);
    const owed = batch.immutable ? lacking : await localstore.withoutNewerStamp(lacking);
    if (owed.length === 0 || checkPostage(postage, batch)) return [];
    // An upload that did not complete was never acknowledged. A pin that was removed counts as one.
    const isAcknowledged = uploadId.equals(NO_UPLOAD) || (await issuers.statusOf(postage)) === 'completed';
    return isAcknowledged ? owed.map(({ index }) => index) : [];
  }
}

function nameOf({ overlay, status }: Member): string {
  return `${mapKey(overlay)} ${status}`;
}
