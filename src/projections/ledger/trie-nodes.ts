import { decodeMPTNode, LeafMPTNode } from '@ethereumjs/mpt';
import { asBuffer, hex } from '../../base/bytes.ts';
import { orThrow } from '../../base/refusal.ts';
import { childrenOf, decodeAccount, type NodeSource } from '../../formats/ethereum/trie.ts';
import { retainedNode } from '../../rules/ledger/retention.ts';
import type { RowChange, RowSource } from '../../storage/key-value.ts';
import { keyOf } from '../../storage/keys.ts';
import { LEDGER_SPACES } from './rows.ts';

const CACHED_NODES_MAX = 20_000;

const rowKey = (hash: string): Buffer => keyOf(LEDGER_SPACES.trieNode, Buffer.from(hash, 'hex'));

/** The trie nodes and contract code in the store. A hash names one node for ever, so a cache is safe. */
export class StoredNodes implements NodeSource {
  private recent = new Map<string, Buffer>();
  private older = new Map<string, Buffer>();

  constructor(private readonly rows: RowSource) {}

  async get(hash: string): Promise<Buffer> {
    const node = orThrow(
      retainedNode(this.recent.get(hash) ?? this.older.get(hash) ?? (await this.rows.get(rowKey(hash)))),
    );
    this.remember(hash, node);
    return node;
  }

  remember(hash: string, node: Buffer): void {
    this.recent.set(hash, node);
    if (this.recent.size >= CACHED_NODES_MAX / 2) [this.older, this.recent] = [this.recent, new Map()];
  }
}

/** New nodes on top of the stored ones. Most are replaced again before the entry ends, and never written. */
export class NodeDraft implements NodeSource {
  private readonly made = new Map<string, Buffer>();

  constructor(private readonly stored: StoredNodes) {}

  async get(hash: string): Promise<Buffer> {
    return this.made.get(hash) ?? this.stored.get(hash);
  }

  put(hash: string, node: Buffer): void {
    this.made.set(hash, node);
  }

  /** The rows of all code, and of the new nodes under this root. Under a state root lies storage too. */
  rowsUnder(root: Buffer, kind: 'state' | 'single trie'): RowChange[] {
    const rows: RowChange[] = [];
    const visit = (hash: string, holdsAccounts: boolean): void => {
      const value = this.made.get(hash);
      if (!value) return;
      this.made.delete(hash);
      this.stored.remember(hash, value);
      rows.push({ key: rowKey(hash), value });
      const node = decodeMPTNode(value);
      // A node that stands in its parent is too short to name another.
      for (const [, child] of childrenOf(node))
        if (!Array.isArray(child)) visit(hex(asBuffer(child)), holdsAccounts);
      if (holdsAccounts && node instanceof LeafMPTNode)
        visit(hex(decodeAccount(node.value()).storageRoot), false);
    };
    visit(hex(root), kind === 'state');
    // The library keys code by a prefix and its hash.
    for (const [key, value] of this.made) if (key.length > 64) rows.push({ key: rowKey(key), value });
    return rows;
  }
}
