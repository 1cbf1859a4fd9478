import { ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import { encode, hash32, uint, type Value } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import type { ClusterParameters, LedgerEvent } from '../../events/ledger.ts';
import {
  CONTRACT_NAMES,
  CONTRACTS,
  codeOfContract,
  GENESIS_CONTRACTS,
} from '../../formats/ethereum/contracts.ts';
import { StateReader } from '../../formats/ethereum/state-proof.ts';
import { EMPTY_ROOT, openTrie, type RangeProof, verifyRange } from '../../formats/ethereum/trie.ts';
import { appendLeaf, frontierPlaces } from '../../formats/transparency/merkle.ts';
import type { EntryHeader } from '../../log/entry.ts';
import { hashes } from '../../log/entry.ts';
import { treeRows } from '../../log/log-tree.ts';
import { LEDGER } from '../../log/names.ts';
import { cursorRecord } from '../../log/projection.ts';
import { cursorKey } from '../../log/replayer.ts';
import { type Batch, memberChange } from '../../rules/ledger/state.ts';
import { checkSyncedContracts, checkSyncedTrie } from '../../rules/ledger/synced-state.ts';
import { upgradesOf } from '../../rules/ledger/versions.ts';
import type { KeyValueStore, RowChange } from '../../storage/key-value.ts';
import { keyOf, readRow } from '../../storage/keys.ts';
import {
  batchRows,
  blockRows,
  LEDGER_SPACES,
  ledgerKeys,
  ledgerRecord,
  pruningRecord,
  upgradeRows,
} from './rows.ts';
import { StateTrie } from './state-trie.ts';
import { NodeDraft, StoredNodes } from './trie-nodes.ts';
import { World } from './world.ts';

export type Founding = { genesis: Buffer; header: Buffer; foundedAt: number; parameters: ClusterParameters };

/** A ledger entry that has been vouched for, and its place in the stream. */
export type SyncPoint = {
  position: number;
  hash: Buffer;
  header: EntryHeader;
  stateRoot: Buffer;
  events: LedgerEvent[];
  /** Of the entries before it. */
  frontier: Buffer[];
};

/** `trie` is 0 for the accounts, and then counts the contracts. `built` is the root of what has come of it. */
const progressRecord = struct({
  position: uint,
  hash: hash32,
  frontier: hashes,
  trie: uint,
  from: optional(hash32),
  built: hash32,
});
type Progress = Value<typeof progressRecord>;

const PROGRESS_KEY = keyOf(LEDGER_SPACES.stateSync);

/** Builds the ledger's projection from verified ranges of one state, instead of from its history. */
export class StateImport {
  private readonly nodes: StoredNodes;

  constructor(private readonly store: KeyValueStore) {
    this.nodes = new StoredNodes(store);
  }

  /** The entry that an interrupted import was on its way to. */
  pending(): Promise<Pick<SyncPoint, 'position' | 'hash' | 'frontier'> | null> {
    return readRow(this.store, PROGRESS_KEY, progressRecord);
  }

  /** Each range is written with the progress, so another run for the same point goes on from there. */
  async run(
    founding: Founding,
    point: SyncPoint,
    fetch: (root: Buffer, from: Buffer) => Promise<RangeProof>,
  ): Promise<void> {
    const stored = await readRow(this.store, PROGRESS_KEY, progressRecord);
    const startOf = (trie: number): Progress => ({
      position: point.position,
      hash: point.hash,
      frontier: point.frontier,
      trie,
      from: ZERO_HASH,
      built: EMPTY_ROOT,
    });
    let progress = stored?.hash.equals(point.hash) ? stored : startOf(0);
    while (progress.trie <= CONTRACT_NAMES.length) {
      const contract = CONTRACT_NAMES[progress.trie - 1];
      const root = contract
        ? (await new StateReader(this.nodes, point.stateRoot).account(CONTRACTS[contract])).storageRoot
        : point.stateRoot;
      while (progress.from)
        progress = await this.addRange(root, progress, progress.from, await fetch(root, progress.from));
      orThrow(checkSyncedTrie(progress.built, root));
      progress = startOf(progress.trie + 1);
    }
    await this.deriveRows(founding, point);
  }

  private async addRange(
    root: Buffer,
    progress: Progress,
    from: Buffer,
    range: RangeProof,
  ): Promise<Progress> {
    const next = await verifyRange(root, from, range);
    const nodes = new NodeDraft(this.nodes);
    const trie = openTrie(nodes, progress.built, { hashesKeys: false });
    for (const { key, value } of range.leaves) await trie.put(key, value);
    const advanced = { ...progress, from: next, built: Buffer.from(trie.root()) };
    await this.store.write([
      ...nodes.rowsUnder(advanced.built, 'single trie'),
      { key: PROGRESS_KEY, value: encode(progressRecord, advanced) },
    ]);
    return advanced;
  }

  /** The cursor goes in last: until then there is no ledger, and all of this can be done again. */
  private async deriveRows(
    { genesis, header: genesisHeader, foundedAt, parameters }: Founding,
    { position, hash, header, stateRoot, events, frontier }: SyncPoint,
  ): Promise<void> {
    const nodes = new NodeDraft(this.nodes);
    const open = (): World =>
      new World(new StateTrie(nodes, stateRoot), { ...parameters, foundedAt, genesis }, header, []);
    const world = open();
    for await (const id of world.batchIds())
      await this.store.write(batchRows(null, (await open().batch(id)) as Batch));

    const rows: RowChange[] = [];
    for await (const change of world.memberChanges())
      rows.push({ key: ledgerKeys.memberChange(rows.length), value: encode(memberChange, change) });
    const { trie } = open();
    const upgrades = await upgradesOf(world);
    for (const name of upgrades.length > 0 ? CONTRACT_NAMES : GENESIS_CONTRACTS)
      await trie.setCode(CONTRACTS[name], codeOfContract(name));
    orThrow(checkSyncedContracts(await trie.root(), stateRoot));
    const { index, time, ledgerIndex } = header;
    const earlier = frontierPlaces(index).map((place, number) => ({ ...place, hash: at(frontier, number) }));
    const tree = appendLeaf(frontier, index, hash);
    const cursor = {
      frontier: tree.frontier,
      position: position + 1,
      size: index + 1,
      first: genesis,
      head: hash,
      headPosition: position,
      time,
      ledgerIndex,
    };
    await this.store.write([
      ...rows,
      ...nodes.rowsUnder(stateRoot, 'state'),
      ...upgradeRows(upgrades),
      ...blockRows(header, hash, events),
      ...treeRows(LEDGER, [...earlier, ...tree.nodes], position),
      {
        key: ledgerKeys.ledger,
        value: encode(ledgerRecord, {
          parameters,
          foundedAt,
          pricing: await world.pricing(),
          stateRoot,
        }),
      },
      {
        key: ledgerKeys.pruning,
        value: encode(pruningRecord, { oldest: index, liveNodes: 0, ledgerSize: index }),
      },
      { key: ledgerKeys.genesisHeader, value: genesisHeader },
      { key: PROGRESS_KEY, value: null },
      { key: cursorKey(LEDGER), value: encode(cursorRecord, cursor) },
    ]);
  }
}
