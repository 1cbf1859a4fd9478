import { Subject } from 'rxjs';
import { EMPTY, sha256 } from '../../base/bytes.ts';
import { at, collect } from '../../base/collections.ts';
import { decode, encode, uint } from '../../codec/codec.ts';
import type { NodeEvent, StampRefId } from '../../events/localstore.ts';
import { nodeEvent, nodeLogName } from '../../events/localstore.ts';
import { BINS } from '../../formats/swarm/overlay.ts';
import type { EntryContext } from '../../log/projection.ts';
import { type Cursor, cursorRecord, type Projection } from '../../log/projection.ts';
import { cursorKey } from '../../log/replayer.ts';
import { byUpload, isCovered, type UploadStatus } from '../../rules/localstore/chunks.ts';
import type { Interval } from '../../rules/localstore/sync.ts';
import { mayWriteOwnLog } from '../../rules/writers.ts';
import type { KeyValueStore, Row, Scan } from '../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES, numberBytes, readRow, trailingNumber } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { SlotPage } from '../../storage/slot-map.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { type LocalstoreChanges, LocalstoreDraft } from './localstore-draft.ts';
import { notOverwritten, withoutNewerStamp } from './overwrites.ts';
import { type PulledStampRef, pullPageOf, stampRefsInPage } from './pull-pages.ts';
import {
  type ChunkLocation,
  decodeChunk,
  decodeLocation,
  type IndexedStampRef,
  intervalsRecord,
  isCacheRow,
  LOCAL_SPACES,
  localKeys,
  NO_TOTALS,
  type PeerAccount,
  peerAccountRecord,
  readStampRefId,
  readUploadStatus,
  readUploadStatuses,
  slotIn,
  type Totals,
  totalsRecord,
  uploadStatusRecord,
  voidedAmong,
} from './rows.ts';

export type UploadKey = { batchId: Buffer; uploadId: Buffer };
export type CacheEntry = { address: Buffer; accessTick: number };

const RESERVE_PAGE_CHUNKS = 1024;

/** The projection of one node's log: which chunks it has, where, and why. */
export class Localstore implements Projection<NodeEvent, LocalstoreDraft> {
  readonly log: string;
  readonly codec = nodeEvent;
  readonly changed = new Subject<LocalstoreChanges>();

  private constructor(
    private readonly store: KeyValueStore,
    private readonly ledger: LedgerView,
    readonly overlay: Buffer,
    public totals: Totals,
    /** The entry that `totals` is the result of. Null before the first. */
    public cursor: Cursor | null,
  ) {
    this.log = nodeLogName(overlay);
  }

  static async open(store: KeyValueStore, ledger: LedgerView, overlay: Buffer): Promise<Localstore> {
    const totals = (await readRow(store, localKeys.totals, totalsRecord)) ?? NO_TOTALS;
    const cursor = await readRow(store, cursorKey(nodeLogName(overlay)), cursorRecord);
    return new Localstore(store, ledger, overlay, totals, cursor);
  }

  /** Covers every row, the counters included. */
  get indexDigest(): Buffer {
    return sha256(encode(totalsRecord, this.totals));
  }

  get reserveSize(): number {
    return this.totals.chunks - this.totals.gcSize;
  }

  mayWrite(signer: Buffer, ledgerIndex: number): boolean {
    return mayWriteOwnLog(this.overlay, this.ledger.rosterAt(ledgerIndex), signer);
  }

  begin(rows: RowDraft, entry: EntryContext): LocalstoreDraft {
    const base = { ledger: this.ledger, overlay: this.overlay, totals: this.totals };
    return new LocalstoreDraft(rows, entry, base, (changes) => {
      this.totals = changes.totals;
      this.cursor = changes.cursor;
      this.changed.next(changes);
    });
  }

  async locate(addresses: readonly Buffer[]): Promise<(ChunkLocation | null)[]> {
    const values = await this.store.getMany(addresses.map(localKeys.retrieval));
    return values.map((value) => value && decodeLocation(value));
  }

  /**
   * Those of the stamp references that this node lacks, or whose bytes it has lost. One that was overwritten or
   * erased is not missed.
   */
  async missing<T extends StampRefId>(stampRefs: readonly T[]): Promise<T[]> {
    const missing: T[] = [];
    for (const group of byUpload(stampRefs)) {
      const { batchId } = group[0] as T;
      const { immutable } = (await this.ledger.batch(batchId)) ?? { immutable: true };
      const terms = { immutable, rulesVersion: this.ledger.rulesVersion };
      const values = await this.store.getMany(group.map(({ address }) => localKeys.retrieval(address)));
      const chunks = values.map((value) => value && decodeChunk(value, 0));
      const statusOf = await readUploadStatuses(this.store, batchId, chunks);
      const isVoid = await voidedAmong(this.store, batchId, group);
      const lacking = group.filter(
        (stampRef, index) =>
          !isVoid?.[index] &&
          (chunks[index]?.slot === null || !isCovered(chunks[index] ?? null, stampRef, terms, statusOf)),
      );
      missing.push(...(immutable ? lacking : await notOverwritten(this.store, lacking)));
    }
    return missing;
  }

  withoutNewerStamp<T extends StampRefId & { position: number }>(stamps: T[]): Promise<T[]> {
    return withoutNewerStamp(this.store, stamps);
  }

  /** The push index from this id on. */
  pushPage(from: number, limit: number): Promise<IndexedStampRef[]> {
    return this.page({ prefix: keyOf(LOCAL_SPACES.push), start: numberBytes(from), limit }, indexedStampRef);
  }

  async countUnsynced({
    after,
    last,
    count,
  }: {
    after: number;
    last: number;
    count: number;
  }): Promise<number> {
    let found = 0;
    for await (const { key } of this.store.scan({
      prefix: keyOf(LOCAL_SPACES.push),
      start: numberBytes(after + 1),
      limit: count,
    })) {
      if (trailingNumber(key) > last) break;
      found++;
    }
    return found;
  }

  /** One bin of the pull index from this position on. */
  async pullPage(bin: number, from: number, limit: number): Promise<PulledStampRef[]> {
    const stampRefs: PulledStampRef[] = [];
    for (let page = pullPageOf(from); stampRefs.length < limit; ) {
      const count = pullPageOf(limit - stampRefs.length) + 2;
      const rows = await collect(
        this.store.scan({
          prefix: keyOf(LOCAL_SPACES.pull, Buffer.of(bin)),
          start: numberBytes(page),
          limit: count,
        }),
      );
      for (const { key, value } of rows)
        stampRefs.push(...stampRefsInPage(trailingNumber(key), value).filter(({ id }) => id >= from));
      if (rows.length < count) break;
      page = trailingNumber(at(rows, count - 1).key) + 1;
    }
    return stampRefs.slice(0, limit);
  }

  leastRecentlyUsed(limit: number, fromTick = 0): Promise<CacheEntry[]> {
    return this.page({ prefix: keyOf(LOCAL_SPACES.gc), start: numberBytes(fromTick), limit }, ({ key }) => ({
      accessTick: key.readUIntBE(1, NUMBER_BYTES),
      address: key.subarray(1 + NUMBER_BYTES),
    }));
  }

  /** Stored or lost chunks' addresses in order, from `start` on. */
  addresses(index: 'retrieval' | 'lost', start: Buffer, limit: number): Promise<Buffer[]> {
    return this.page({ prefix: keyOf(LOCAL_SPACES[index]), start, limit }, ({ key }) => key.subarray(1));
  }

  /** The first pages of stamp references, from the key `batch | upload` on. Either part may be cut short. */
  stampRefPages(start: Buffer, limit: number): Promise<(UploadKey & { page: number })[]> {
    return this.page({ prefix: keyOf(LOCAL_SPACES.stampRefPage), start, limit }, ({ key }) => ({
      ...uploadKeyOf(key),
      page: trailingNumber(key),
    }));
  }

  /** Those that are neither kept nor cleared, after this one. */
  openUploads(limit: number, after?: UploadKey): Promise<UploadKey[]> {
    const start = after ? Buffer.concat([after.batchId, after.uploadId, Buffer.of(0)]) : EMPTY;
    return this.page({ prefix: keyOf(LOCAL_SPACES.openUpload), start, limit }, ({ key }) => uploadKeyOf(key));
  }

  /** How many of that log's erasures or releases this node has carried out. */
  async progressOf(type: 'ErasuresFinished' | 'ReleasesFinished', log: string): Promise<number> {
    return (await readRow(this.store, localKeys.progress(type, log), uint)) ?? 0;
  }

  async areErased(addresses: readonly Buffer[]): Promise<boolean[]> {
    return (await this.store.getMany(addresses.map(localKeys.erased))).map(Boolean);
  }

  async statusesOf(batchId: Buffer, uploadIds: readonly Buffer[]): Promise<(UploadStatus | null)[]> {
    const values = await this.store.getMany(uploadIds.map((id) => localKeys.uploadStatus(batchId, id)));
    return values.map((value) => value && decode(uploadStatusRecord, value, 'status'));
  }

  statusOf({ batchId, uploadId }: UploadKey): Promise<UploadStatus | null> {
    return readUploadStatus(this.store, batchId, uploadId);
  }

  /** What has been pulled of a peer's stream, for this epoch of it and the present area. */
  async intervals(peer: Buffer, stream: string, epoch: Buffer): Promise<Interval[]> {
    const stored = await readRow(this.store, localKeys.intervals(peer, stream), intervalsRecord);
    return stored?.areaVersion === this.totals.areaVersion && stored.epoch.equals(epoch)
      ? stored.intervals
      : [];
  }

  peerAccounts(): Promise<(PeerAccount & { peer: Buffer })[]> {
    return this.page({ prefix: keyOf(LOCAL_SPACES.peerAccount) }, ({ key, value }) => ({
      peer: key.subarray(1),
      ...decode(peerAccountRecord, value, 'account'),
    }));
  }

  /** Every chunk that has a stamp reference, a page at a time. */
  async *reserve(): AsyncGenerator<{ address: Buffer; isLost: boolean }[]> {
    for (let start = EMPTY; ; ) {
      const rows = await collect(
        this.store.scan({ prefix: keyOf(LOCAL_SPACES.retrieval), start, limit: RESERVE_PAGE_CHUNKS }),
      );
      const last = rows.at(-1);
      if (!last) return;
      start = Buffer.concat([last.key.subarray(1), Buffer.of(0)]);
      yield rows
        .filter(({ value }) => !isCacheRow(value))
        .map(({ key, value }) => ({ address: key.subarray(1), isLost: slotIn(value) === null }));
    }
  }

  /** Every stamp reference, bin by bin and in order of arrival. */
  async *stampRefs(): AsyncGenerator<IndexedStampRef[]> {
    for (let bin = 0; bin < BINS; bin++) {
      for (let page = await this.pullPage(bin, 0, RESERVE_PAGE_CHUNKS); page.length > 0; ) {
        yield page;
        page = await this.pullPage(bin, at(page, page.length - 1).id + 1, RESERVE_PAGE_CHUNKS);
      }
    }
  }

  async *slotPages(): AsyncGenerator<SlotPage> {
    for await (const { key, value } of this.store.scan({ prefix: keyOf(LOCAL_SPACES.slotPage) })) {
      yield { page: trailingNumber(key), bits: value };
    }
  }

  private async page<T>(scan: Scan, convert: (row: Row) => T): Promise<T[]> {
    return (await collect(this.store.scan(scan))).map(convert);
  }
}

function indexedStampRef({ key, value }: Row): IndexedStampRef {
  return readStampRefId(value, 0, trailingNumber(key));
}

function uploadKeyOf(key: Buffer): UploadKey {
  return { batchId: key.subarray(1, 33), uploadId: key.subarray(33, 49) };
}
