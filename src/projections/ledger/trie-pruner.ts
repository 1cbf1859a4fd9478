import { LeafMPTNode } from '@ethereumjs/mpt';
import { asBuffer, EMPTY, hex } from '../../base/bytes.ts';
import { addTo, at, collect } from '../../base/collections.ts';
import { encode } from '../../codec/codec.ts';
import {
  childrenOf,
  decodeAccount,
  EMPTY_ROOT,
  type NodeSource,
  nodeAt,
} from '../../formats/ethereum/trie.ts';
import type { KeyValueStore, RowChange } from '../../storage/key-value.ts';
import { keyOf, readRow } from '../../storage/keys.ts';
import type { Chain } from './chain.ts';
import { LEDGER_SPACES, ledgerKeys, type Pruning, pruningRecord } from './rows.ts';

export type PrunedLedger = { size: number; chain: Chain; nodes: NodeSource };

/** Runs work while no ledger entry is being applied. */
export type InTurn = <T>(work: () => Promise<T>) => Promise<T>;

export type PruneReport = { oldest: number; liveNodes: number; removedNodes: number };

const SWEEP_STEP = 2000;
const NODES_PER_ENTRY = 6;
const NODES_WORTH_A_WALK = 10_000;
/** How long a root stays after a syncing node has last asked for it. */
const RETAIN_MS = 10 * 60_000;
const NODE_KEY_BYTES = 33;

/** A Bloom filter of node hashes, in fixed memory. A false hit only keeps a dead node. */
class Marks {
  private readonly bits = new Uint8Array(2 ** 24);

  add(hash: Buffer): void {
    for (const bit of probesOf(hash)) this.bits[bit >>> 3] = at(this.bits, bit >>> 3) | (1 << (bit & 7));
  }

  has(hash: Buffer): boolean {
    return probesOf(hash).every((bit) => at(this.bits, bit >>> 3) & (1 << (bit & 7)));
  }
}

function probesOf(hash: Buffer): number[] {
  return [0, 4, 8, 12].map((offset) => hash.readUInt32BE(offset) >>> 5);
}

/** Marks the nodes under the retained roots and sweeps the rest, while entries go on being applied. */
export class TriePruner {
  /** Nodes since the last walk. Refused commands count too, so it is no part of the ledger's rows. */
  private written = 0;
  private marks: Marks | null = null;
  private running: Promise<PruneReport> | null = null;
  private readonly held = new Map<string, { root: Buffer; until: number }>();

  private constructor(
    private readonly store: KeyValueStore,
    private last: Pruning,
  ) {}

  static async open(store: KeyValueStore): Promise<TriePruner> {
    return new TriePruner(
      store,
      (await readRow(store, ledgerKeys.pruning, pruningRecord)) ?? {
        oldest: 0,
        liveNodes: 0,
        ledgerSize: 0,
      },
    );
  }

  /** The first ledger index whose state is whole. */
  get oldest(): number {
    return this.last.oldest;
  }

  /** A walk costs as much as there are live nodes, so it waits until as many more have been written. */
  isDue({ size }: PrunedLedger, retainedRoots: number): boolean {
    // The count starts over with the process. For the time before, each entry stands for a few nodes.
    const written = Math.max(this.written, (size - this.last.ledgerSize) * NODES_PER_ENTRY);
    return size - retainedRoots > this.oldest && written >= Math.max(this.last.liveNodes, NODES_WORTH_A_WALK);
  }

  /** A node that is written during a sweep may be one that was dead at its start. */
  spare(rows: readonly RowChange[]): void {
    this.written += rows.length;
    for (const { key } of rows) this.marks?.add(key.subarray(1));
  }

  /** Keeps the latest root for a while longer, or renews that. `now` is in milliseconds. */
  retain(root: Buffer, now: number, { renewsOnly }: { renewsOnly: boolean }): void {
    for (const [name, { until }] of this.held) if (until < now) this.held.delete(name);
    if (!renewsOnly || this.held.has(hex(root))) this.held.set(hex(root), { root, until: now + RETAIN_MS });
  }

  prune(
    ledger: PrunedLedger,
    options: { retainedRoots: number; now: number; inTurn: InTurn; signal: AbortSignal },
  ): Promise<PruneReport> {
    this.running ??= this.markAndSweep(ledger, options).finally(() => {
      this.marks = null;
      this.running = null;
    });
    return this.running;
  }

  private async markAndSweep(
    ledger: PrunedLedger,
    { retainedRoots, now, inTurn, signal }: Parameters<TriePruner['prune']>[1],
  ): Promise<PruneReport> {
    const marks = new Marks();
    const [size, written] = await inTurn(async (): Promise<[number, number]> => {
      this.marks = marks;
      return [ledger.size, this.written];
    });
    const oldest = Math.max(this.oldest, size - retainedRoots);
    await this.save({ ...this.last, oldest });
    const roots = [...this.held.values()].filter(({ until }) => until >= now).map(({ root }) => root);
    for (let index = oldest; index < size; index++)
      roots.push((await ledger.chain.block(index))?.stateRoot ?? EMPTY_ROOT);
    await mark(ledger.nodes, roots, true, marks, signal);

    const counts = { liveNodes: 0, removedNodes: 0 };
    const prefix = keyOf(LEDGER_SPACES.trieNode);
    for (let start = EMPTY; ; ) {
      signal.throwIfAborted();
      const keys = (await collect(this.store.scan({ prefix, start, limit: SWEEP_STEP }))).map(
        ({ key }) => key,
      );
      if (keys.length === 0) break;
      start = Buffer.concat([at(keys, keys.length - 1).subarray(1), Buffer.of(0)]);
      // Checking and deleting are one turn, so that no entry can write a node in between.
      await inTurn(async () => {
        const dead = keys.filter((key) => key.length === NODE_KEY_BYTES && !marks.has(key.subarray(1)));
        counts.removedNodes += dead.length;
        counts.liveNodes += keys.length - dead.length;
        await this.store.write(dead.map((key) => ({ key, value: null })));
      });
    }
    await this.save({ oldest, liveNodes: counts.liveNodes, ledgerSize: size });
    this.written -= written;
    await this.store.compact(prefix);
    return { oldest, ...counts };
  }

  private async save(pruning: Pruning): Promise<void> {
    await this.store.write([{ key: ledgerKeys.pruning, value: encode(pruningRecord, pruning) }]);
    this.last = pruning;
  }
}

/** Walks all the versions of one place in the trie together, so that what they share is visited once. */
async function mark(
  nodes: NodeSource,
  versions: Buffer[],
  holdsAccounts: boolean,
  marks: Marks,
  signal: AbortSignal,
): Promise<void> {
  signal.throwIfAborted();
  const distinct = [
    ...new Map(versions.filter((hash) => !hash.equals(EMPTY_ROOT)).map((hash) => [hex(hash), hash])).values(),
  ];
  const below = new Map<string, Buffer[]>();
  const storageRoots: Buffer[] = [];
  for (const hash of distinct) {
    marks.add(hash);
    const node = await nodeAt(nodes, hash);
    for (const [path, child] of childrenOf(node))
      if (!Array.isArray(child)) addTo(below, path, asBuffer(child));
    if (holdsAccounts && node instanceof LeafMPTNode)
      storageRoots.push(decodeAccount(node.value()).storageRoot);
  }
  for (const children of below.values()) await mark(nodes, children, holdsAccounts, marks, signal);
  if (storageRoots.length > 0) await mark(nodes, storageRoots, false, marks, signal);
}
