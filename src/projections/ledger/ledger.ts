import { Subject } from 'rxjs';
import { mapKey, toBigInt, ZERO_HASH } from '../../base/bytes.ts';
import { collect, memoized } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import { decode } from '../../codec/codec.ts';
import { type LedgerEvent, ledgerEvent, typesOf } from '../../events/ledger.ts';
import type { ContractName } from '../../formats/ethereum/contracts.ts';
import { StateReader } from '../../formats/ethereum/state-proof.ts';
import { LEDGER } from '../../log/names.ts';
import type { EntryContext } from '../../log/projection.ts';
import { cursorRecord, type Projection } from '../../log/projection.ts';
import { cursorKey } from '../../log/replayer.ts';
import { blockAt, blocksLeft, payoutAt } from '../../rules/ledger/pricing.ts';
import { checkRetained } from '../../rules/ledger/retention.ts';
import {
  type Batch,
  type BatchRecord,
  batchAt,
  batchRecord,
  type Cluster,
  memberChange,
  type Pricing,
} from '../../rules/ledger/state.ts';
import { rulesVersionAt } from '../../rules/ledger/versions.ts';
import { lastingBatch } from '../../rules/stamps/postage.ts';
import { mayWriteLedger } from '../../rules/writers.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { keyOf, readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { Attestations } from './attestations.ts';
import { Chain } from './chain.ts';
import { type LedgerChanges, LedgerDraft } from './ledger-draft.ts';
import type { LedgerView } from './ledger-view.ts';
import { Membership, type Roster } from './membership.ts';
import {
  type Block,
  LEDGER_SPACES,
  type LedgerRecord,
  ledgerKeys,
  ledgerRecord,
  upgradesRecord,
} from './rows.ts';
import { StateTrie } from './state-trie.ts';
import { NodeDraft, StoredNodes } from './trie-nodes.ts';
import { TriePruner } from './trie-pruner.ts';
import { World } from './world.ts';

const BATCHES_CACHED_MAX = 4096;
const SLOTS_CACHED_MAX = 50_000;

/** The ledger's projection, and everything that the rest of a node asks of it. */
export class Ledger implements Projection<LedgerEvent, LedgerDraft>, LedgerView {
  readonly log = LEDGER;
  readonly codec = ledgerEvent;
  readonly typesOf = typesOf;
  readonly changed = new Subject<LedgerChanges>();
  readonly chain: Chain;
  readonly attestations: Attestations;
  readonly nodes: StoredNodes;
  private readonly cachedSlots = new Map<string, Promise<bigint>>();
  private readonly cachedBatches = new Map<string, BatchRecord>();
  private readonly latestBatches = new WeakMap<BatchRecord, Batch | null>();
  /** Consecutive entries of a log mostly cite the same ledger entry. */
  private lastCited: Block | null = null;

  private constructor(
    private readonly store: KeyValueStore,
    private readonly membership: Membership,
    readonly pruner: TriePruner,
    private record: LedgerRecord | null,
    private upgrades: readonly number[],
    public genesis: Buffer,
    public size: number,
    public time: number,
  ) {
    this.chain = new Chain(store);
    this.attestations = new Attestations(store);
    this.nodes = new StoredNodes(store);
  }

  static async open(store: KeyValueStore): Promise<Ledger> {
    const changes = (await collect(store.scan({ prefix: keyOf(LEDGER_SPACES.memberChange) }))).map(
      ({ value }) => decode(memberChange, value, 'member'),
    );
    const record = await readRow(store, ledgerKeys.ledger, ledgerRecord);
    const cursor = await readRow(store, cursorKey(LEDGER), cursorRecord);
    return new Ledger(
      store,
      new Membership(changes),
      await TriePruner.open(store),
      record,
      (await readRow(store, ledgerKeys.upgrades, upgradesRecord)) ?? [],
      cursor?.first ?? ZERO_HASH,
      cursor?.size ?? 0,
      cursor?.time ?? 0,
    );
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

  /** The version of the rules that is in force. */
  get rulesVersion(): number {
    return this.rulesVersionAt(this.size - 1);
  }

  rulesVersionAt(ledgerIndex: number): number {
    return rulesVersionAt(this.upgrades, ledgerIndex);
  }

  async timeAt(ledgerIndex: number): Promise<number | null> {
    if (ledgerIndex === this.size - 1) return this.time;
    const block =
      this.lastCited?.index === ledgerIndex ? this.lastCited : await this.chain.block(ledgerIndex);
    this.lastCited = block;
    return block?.time ?? null;
  }

  get roster(): Roster {
    return this.rosterAt(this.size);
  }

  rosterAt(ledgerIndex: number): Roster {
    return this.membership.at(ledgerIndex, this.founded().parameters.replicas);
  }

  mayWrite(signer: Buffer): boolean {
    return !this.record || mayWriteLedger(this.record.parameters, this.roster, signer);
  }

  begin(rows: RowDraft, entry: EntryContext): LedgerDraft {
    const { record, genesis, nodes, membership, pruner } = this;
    return new LedgerDraft(rows, entry, {
      record,
      genesis,
      nodes,
      members: record ? this.roster.all : [],
      memberChangeCount: membership.changeCount,
      rulesVersion: this.rulesVersion,
      onNodes: (nodeRows) => pruner.spare(nodeRows),
      onCommitted: (changes) => {
        this.record = changes.record;
        this.upgrades = changes.upgrades ?? this.upgrades;
        this.genesis = changes.cursor.first;
        this.size = changes.cursor.size;
        this.time = changes.cursor.time;
        membership.record(changes.members);
        this.cachedSlots.clear();
        for (const { id } of changes.batches) this.cachedBatches.delete(mapKey(id));
        this.changed.next(changes);
      },
    });
  }

  /** A block whose state this node still has, by default the latest. */
  async retainedBlock(index = this.size - 1): Promise<Block> {
    orThrow(checkRetained({ oldest: this.pruner.oldest, size: this.size }, index));
    return (await this.chain.block(index)) as Block;
  }

  stateAt({ stateRoot }: { stateRoot: Buffer }): StateReader {
    return new StateReader(this.nodes, stateRoot);
  }

  /** A slot of the latest state. */
  read(contract: ContractName, slot: Buffer): Promise<bigint> {
    if (this.cachedSlots.size >= SLOTS_CACHED_MAX) this.cachedSlots.clear();
    return memoized(this.cachedSlots, contract + mapKey(slot), () => {
      const { stateRoot } = this;
      // The root may be outdated and pruned while it is read.
      return this.stateAt({ stateRoot })
        .read(contract, slot)
        .catch((error) =>
          this.stateRoot.equals(stateRoot) ? Promise.reject(error) : this.read(contract, slot),
        );
    });
  }

  /** The state of a block, to read and to try commands on at that time. Nothing done to it is kept. */
  worldAt({ index, stateRoot, signer }: Block, time: number): World {
    const entry = { index: index + 1, ledgerIndex: index, time, signer };
    return new World(
      new StateTrie(new NodeDraft(this.nodes), stateRoot),
      this.cluster,
      entry,
      this.rosterAt(index).all,
    );
  }

  async batch(id: Buffer, ledgerIndex = this.size - 1): Promise<Batch | null> {
    const record = this.cachedBatches.get(mapKey(id)) ?? (await this.loadBatch(id));
    if (!record || ledgerIndex !== this.size - 1) return record && batchAt(record, ledgerIndex);
    // A record is replaced whenever its batch changes, so its latest form holds for as long as it does.
    if (!this.latestBatches.has(record)) this.latestBatches.set(record, batchAt(record, ledgerIndex));
    return this.latestBatches.get(record) ?? null;
  }

  async payingBatch(id: Buffer, ledgerIndex = this.size - 1): Promise<Batch | null> {
    return lastingBatch(id, this.cluster, this.rulesVersionAt(ledgerIndex)) ?? this.batch(id, ledgerIndex);
  }

  async *batches(): AsyncGenerator<Batch> {
    for await (const { value } of this.store.scan({ prefix: keyOf(LEDGER_SPACES.batch) })) {
      yield batchAt(decode(batchRecord, value, 'batch')) as Batch;
    }
  }

  /** At today's price. */
  secondsLeft(batch: Batch, time: number): number {
    const { pricing, cluster } = this;
    const milliseconds = blocksLeft(batch, pricing, blockAt(cluster, time)) * BigInt(cluster.blockTimeMs);
    return Math.min(Math.ceil(Number(milliseconds) / 1000), Number.MAX_SAFE_INTEGER);
  }

  /** The live batches whose balance runs out by this time at today's price, soonest first. */
  async dueBatchIds(time: number, limit: number): Promise<Buffer[]> {
    const payout = payoutAt(this.pricing, blockAt(this.cluster, time));
    const due: Buffer[] = [];
    for await (const { key } of this.store.scan({ prefix: keyOf(LEDGER_SPACES.batchDue), limit })) {
      if (toBigInt(key.subarray(1, 33)) > payout) break;
      due.push(key.subarray(33));
    }
    return due;
  }

  private async loadBatch(id: Buffer): Promise<BatchRecord | null> {
    const sizeBefore = this.size;
    const record = await readRow(this.store, ledgerKeys.batch(id), batchRecord);
    if (this.cachedBatches.size >= BATCHES_CACHED_MAX) this.cachedBatches.clear();
    // An entry that was committed during the read may have outdated it.
    if (record && this.size === sizeBefore) this.cachedBatches.set(mapKey(id), record);
    return record;
  }

  private founded(): LedgerRecord {
    if (!this.record) throw new Error('The ledger has no genesis yet');
    return this.record;
  }
}
