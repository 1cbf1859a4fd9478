import { mapKey } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import type { SignedCommand } from '../../events/commands.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { EMPTY_ROOT } from '../../formats/ethereum/trie.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { Cursor, Draft, EntryContext } from '../../log/projection.ts';
import { authenticate, checkNonce, decideFounding } from '../../rules/ledger/commands.ts';
import {
  checkEffects,
  checkObservation,
  checkSigner,
  foundedState,
  foundingEvent,
} from '../../rules/ledger/events.ts';
import {
  type Batch,
  batchRecord,
  type LedgerState,
  type Member,
  type MemberChange,
  memberChange,
} from '../../rules/ledger/state.ts';
import { upgradesOf } from '../../rules/ledger/versions.ts';
import type { RowChange } from '../../storage/key-value.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { attestationRows } from './attestations.ts';
import { batchRows, blockRows, type LedgerRecord, ledgerKeys, ledgerRecord, upgradeRows } from './rows.ts';
import { StateTrie } from './state-trie.ts';
import { NodeDraft, type StoredNodes } from './trie-nodes.ts';
import { World } from './world.ts';

export type LedgerBase = {
  record: LedgerRecord | null;
  genesis: Buffer;
  members: readonly Member[];
  memberChangeCount: number;
  rulesVersion: number;
  nodes: StoredNodes;
  /** Hears of trie rows before they are written. */
  onNodes(rows: RowChange[]): void;
  onCommitted(changes: LedgerChanges): void;
};

export type LedgerChanges = {
  record: LedgerRecord;
  members: MemberChange[];
  batches: Batch[];
  /** All upgrades so far, if this entry holds one. */
  upgrades: number[] | null;
  announcesErasures: boolean;
  cursor: Cursor;
};

type CommandApplied = LedgerEvent<'CommandApplied'>;

/** The ledger while one entry is applied. */
export class LedgerDraft implements Draft<LedgerEvent> {
  private readonly nodes: NodeDraft;
  private readonly trie: StateTrie;
  private world: World | null = null;
  /** A command that has been decided, and whose checkpoint `apply` only has to keep. */
  private decided: { event: CommandApplied; end(keep: boolean): Promise<void> } | null = null;
  private readonly commands: CommandApplied[] = [];
  private readonly events: LedgerEvent[] = [];
  private readonly batchIds = new Map<string, Buffer>();
  private changes: Omit<LedgerChanges, 'cursor'> | null = null;

  constructor(
    private readonly rows: RowDraft,
    readonly entry: EntryContext,
    private readonly base: LedgerBase,
  ) {
    const { record, genesis, members } = base;
    this.nodes = new NodeDraft(base.nodes);
    this.trie = new StateTrie(this.nodes, record?.stateRoot ?? EMPTY_ROOT);
    if (record)
      this.world = new World(
        this.trie,
        { ...record.parameters, foundedAt: record.foundedAt, genesis },
        entry,
        members,
      );
  }

  /** The state after the events that have been applied so far. */
  async state(): Promise<LedgerState> {
    return this.settledWorld();
  }

  /** What the command comes to, or its refusal. It leaves no trace unless the event is applied next. */
  async decide(cause: SignedCommand): Promise<CommandApplied> {
    const world = await this.settledWorld();
    const authenticated = authenticate(world.cluster.genesis, cause);
    orThrow(await checkNonce(world, authenticated));
    const { sender, command } = authenticated;
    const { effects, end } = await world.run(sender, command);
    this.decided = { event: { type: 'CommandApplied', cause, sender, effects }, end };
    return this.decided.event;
  }

  async apply(event: LedgerEvent): Promise<void> {
    await this.judgeAndFold(event);
    this.events.push(event);
  }

  async finish(): Promise<Buffer> {
    const world = await this.settledWorld();
    const { memberChangeCount, record: before } = this.base;
    const members =
      world.members === this.base.members ? [] : await collect(world.memberChanges(memberChangeCount));
    for (const [offset, change] of members.entries()) {
      this.rows.set(ledgerKeys.memberChange(memberChangeCount + offset), encode(memberChange, change));
    }
    const batches: Batch[] = [];
    for (const id of this.batchIds.values()) {
      const batch = (await world.batch(id)) as Batch;
      this.setAll(batchRows(await readRow(this.rows, ledgerKeys.batch(id), batchRecord), batch));
      batches.push(batch);
    }
    const isUpgrade = this.commands.some(({ effects }) => effects[0]?.type === 'RulesUpgraded');
    const upgrades = isUpgrade ? await upgradesOf(world) : null;
    this.setAll(upgradeRows(upgrades ?? []));
    const pricing = await world.pricing();
    const stateRoot = await this.trie.root();
    const nodeRows = this.nodes.rowsUnder(stateRoot, 'state');
    this.base.onNodes(nodeRows);
    this.setAll(nodeRows);

    const { cluster } = world;

    const record = {
      parameters: before?.parameters ?? cluster,
      foundedAt: cluster.foundedAt,
      pricing,
      stateRoot,
    };
    this.rows.set(ledgerKeys.ledger, encode(ledgerRecord, record));
    const announcesErasures = this.events.some(({ type }) => type === 'ErasuresAnnounced');
    this.changes = { record, members, batches, upgrades, announcesErasures };
    return stateRoot;
  }

  sealed(header: EntryHeader, hash: Buffer): void {
    this.setAll(blockRows(header, hash, this.commands));
    this.setAll(attestationRows(header.index, this.events, this.base.rulesVersion));
  }

  committed(cursor: Cursor): void {
    if (this.changes) this.base.onCommitted({ ...this.changes, cursor });
  }

  private async judgeAndFold(event: LedgerEvent): Promise<void> {
    if (this.entry.index === 0) return this.found(event);
    orThrow(checkSigner(this.founded(), event));
    if (event.type === 'CommandApplied') return this.applyCommand(event);
    const world = await this.settledWorld();
    const observed = orThrow(await checkObservation(world, event));
    if (observed.type === 'BatchExpired') this.batchIds.set(mapKey(observed.batchId), observed.batchId);
    return world.observe(observed);
  }

  private async applyCommand(event: CommandApplied): Promise<void> {
    if (event !== this.decided?.event) orThrow(checkEffects(event, await this.decide(event.cause)));
    await this.decided?.end(true);
    this.decided = null;
    this.commands.push(event);
    for (const effect of event.effects)
      if ('batchId' in effect) this.batchIds.set(mapKey(effect.batchId), effect.batchId);
  }

  private async found(event: LedgerEvent): Promise<void> {
    const { parameters, allocation } = orThrow(foundingEvent(event, { isFounded: this.world !== null }));
    const effects = orThrow(decideFounding(this.entry, parameters, allocation));
    const cluster = { ...parameters, foundedAt: this.entry.time, genesis: this.base.genesis };
    this.world = new World(this.trie, cluster, this.entry, this.base.members);
    await this.world.createContracts();
    for (const effect of effects) await this.world.evolve(effect);
  }

  /** Drops a decision that was not applied. */
  private async settledWorld(): Promise<World> {
    await this.decided?.end(false);
    this.decided = null;
    return this.founded();
  }

  private founded(): World {
    return orThrow(foundedState(this.world));
  }

  private setAll(changes: RowChange[]): void {
    for (const { key, value } of changes) this.rows.set(key, value);
  }
}
