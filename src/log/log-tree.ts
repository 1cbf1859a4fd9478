import { EMPTY } from '../base/bytes.ts';
import { collect } from '../base/collections.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import { merkleRoot, StoredTree, type TreeNode } from '../formats/transparency/merkle.ts';
import type { RowChange, RowSource } from '../storage/key-value.ts';
import { keyOf, numberBytes, trailingNumber } from '../storage/keys.ts';
import { leafOf } from './blanks.ts';
import { headerOf, openEntry, type SignedEntry } from './entry.ts';
import { LOG_SPACES } from './projection.ts';
import { type LogReader, logHalted } from './stream-log.ts';

const nodeKey = (log: string, level: number, index: number): Buffer =>
  keyOf(LOG_SPACES.treeNode, Buffer.from(`${log}/`), Buffer.of(level), index);

/** A leaf's row also says where its entry stands in the stream. */
export function treeRows(log: string, nodes: readonly TreeNode[], position: number): RowChange[] {
  return nodes.map(({ level, index, hash }) => ({
    key: nodeKey(log, level, index),
    value: level === 0 ? Buffer.concat([hash, numberBytes(position)]) : hash,
  }));
}

/** The Merkle tree over the entries of one log, as far as this store has followed it. */
export class LogTree extends StoredTree {
  constructor(
    private readonly rows: RowSource,
    private readonly log: string,
  ) {
    super(async (level, index) => (await readNode(rows, log, level, index)).subarray(0, 32));
  }

  async leaf(index: number): Promise<{ hash: Buffer; position: number }> {
    const row = await readNode(this.rows, this.log, 0, index);
    return { hash: row.subarray(0, 32), position: trailingNumber(row) };
  }
}

async function readNode(rows: RowSource, log: string, level: number, index: number): Promise<Buffer> {
  const row = await rows.get(nodeKey(log, level, index));
  if (row) return row;
  throw new Refusal(
    'state_pruned',
    `This node lacks that part of log ${log}, perhaps because it began from a synced state. Ask another.`,
  );
}

/** An entry from its log, checked against the hash that was verified when it was applied. */
export async function readAppliedEntry(
  log: LogReader,
  tree: LogTree,
  index: number,
): Promise<SignedEntry & { leaves: Buffer[] }> {
  const { hash, position } = await tree.leaf(index);
  const [message] = await collect(log.read(position, position + 1));
  const entry = attempt(() => openEntry(message?.bytes ?? EMPTY));
  if (!(entry instanceof Refusal) && entry.hash.equals(hash)) {
    const leaves = entry.events.map(leafOf);
    if (merkleRoot(leaves).equals(headerOf(entry).eventsRoot)) return { ...entry, leaves };
  }
  throw logHalted(log.name, `has another entry ${index} than this node saw.`);
}
