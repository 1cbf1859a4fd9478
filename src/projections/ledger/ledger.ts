import { Subject } from 'rxjs';
import { collect } from '../../collections.ts';
import { type LedgerEvent, ledgerEvent } from '../../events/catalogue.ts';
import { decode } from '../../events/codec.ts';
import { LEDGER } from '../../events/log-names.ts';
import { mapKey, toBigInt, ZERO_HASH } from '../../formats/bytes.ts';
import { blockAt, payoutAt } from '../../rules/batches.ts';
import {
  type Batch,
  type Cluster,
  type EntryContext,
  memberRecord,
  type Pricing,
} from '../../rules/state.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { RowDraft } from '../../storage/row-draft.ts';
import { keyOf, NUMBER_BYTES, SPACES } from '../keys.ts';
import { cursorRecord, type LedgerHead, type Projection } from '../projection.ts';
import { cursorKey } from '../replayer.ts';
import { readRow } from '../rows.ts';
import { type LedgerChanges, LedgerDraft } from './ledger-draft.ts';
import { Membership, type Roster } from './membership.ts';
import { type BatchVersion, batchVersion, type LedgerRecord, ledgerKeys, ledgerRecord } from './rows.ts';
import { StateTrie } from './state-trie.ts';

const BATCHES_CACHED_MAX = 4096;

/** The ledger's projection, and everything that the rest of a node asks of it. */
export class Ledger implements Projection<LedgerEvent, LedgerDraft>, LedgerHead {
  readonly log = LEDGER;
  readonly codec = ledgerEvent;
  readonly changed = new Subject<LedgerChanges>();
  private readonly cachedBatches = new Map<string, BatchVersion>();

  private constructor(
    private readonly store: KeyValueStore,
    private readonly membership: Membership,
    private record: LedgerRecord | null,
    public genesis: Buffer,
    public size: number,
  ) {}

  static async open(store: KeyValueStore): Promise<Ledger> {
    const changes = (await collect(store.scan({ prefix: keyOf(SPACES.memberChange) }))).map(
      ({ key, value }) => ({
        index: key.readUIntBE(1, NUMBER_BYTES),
        member: decode(memberRecord, value, 'member'),
      }),
    );
    const record = await readRow(store, ledgerKeys.ledger, ledgerRecord);
    const cursor = await readRow(store, cursorKey(LEDGER), cursorRecord);
    return new Ledger(store, new Membership(changes), record, cursor?.first ?? ZERO_HASH, cursor?.size ?? 0);
  }

  get cluster(): Cluster {
    const { parameters, foundedAt } = this.founded();
    return { ...parameters, foundedAt, genesis: this.genesis };
  }

  get stateRoot(): Buffer {
    return this.founded().stateRoot;
  }

  get pricing(): Pricing {
    return this.founded().pricing;
  }

  get roster(): Roster {
    return this.rosterAt(this.size);
  }

  rosterAt(ledgerIndex: number): Roster {
    return this.membership.at(ledgerIndex, this.founded().parameters.replicas);
  }

  /** The cluster key founds the cluster and admits members. Members write the rest. */
  mayWrite(signer: Buffer): boolean {
    return (
      !this.record || signer.equals(this.record.parameters.wallet) || this.roster.find(signer) !== undefined
    );
  }

  begin(rows: RowDraft, entry: EntryContext): LedgerDraft {
    const base = { record: this.record, genesis: this.genesis, members: this.record ? this.roster.all : [] };
    return new LedgerDraft(rows, entry, base, (changes) => {
      this.record = changes.record;
      this.genesis = changes.cursor.first;
      this.size = changes.cursor.size;
      this.membership.record(changes.members);
      for (const { id } of changes.batches) this.cachedBatches.delete(mapKey(id));
      this.changed.next(changes);
    });
  }

  /** A read-only view of the latest state. */
  state(): StateTrie {
    return new StateTrie(new RowDraft(this.store), this.stateRoot);
  }

  /** The batch as it stood at that ledger index, by default the latest. */
  async batch(id: Buffer, ledgerIndex = this.size - 1): Promise<Batch | null> {
    const latest = await this.latestVersionOf(id);
    if (!latest || latest.since <= ledgerIndex) return latest?.batch ?? null;
    for await (const { value } of this.store.scan({
      prefix: keyOf(SPACES.batchHistory, id),
      reverse: true,
    })) {
      const { since, batch } = decode(batchVersion, value, 'batch');
      if (since <= ledgerIndex) return batch;
    }
    return null;
  }

  async *batches(): AsyncGenerator<Batch> {
    for await (const { value } of this.store.scan({ prefix: keyOf(SPACES.batch) })) {
      yield decode(batchVersion, value, 'batch').batch;
    }
  }

  /** The live batches whose balance has run out by this time. */
  async dueBatchIds(time: number, limit: number): Promise<Buffer[]> {
    const payout = payoutAt(this.pricing, blockAt(this.cluster, time));
    const due: Buffer[] = [];
    for await (const { key } of this.store.scan({ prefix: keyOf(SPACES.batchDue), limit })) {
      if (toBigInt(key.subarray(1, 33)) > payout) break;
      due.push(key.subarray(33));
    }
    return due;
  }

  private async latestVersionOf(id: Buffer): Promise<BatchVersion | null> {
    const cached = this.cachedBatches.get(mapKey(id));
    if (cached) return cached;
    const sizeBefore = this.size;
    const version = await readRow(this.store, ledgerKeys.batch(id), batchVersion);
    if (this.cachedBatches.size >= BATCHES_CACHED_MAX) this.cachedBatches.clear();
    // An entry that was committed during the read may have outdated it.
    if (version && this.size === sizeBefore) this.cachedBatches.set(mapKey(id), version);
    return version;
  }

  private founded(): LedgerRecord {
    if (!this.record) throw new Error('The ledger has no genesis yet');
    return this.record;
  }
}
