import { Refusal } from '../../base/refusal.ts';
import { readData, readObject, readQuantity } from '../../formats/ethereum/ethereum-json.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Block } from '../../projections/ledger/rows.ts';

/** An entry is final once it is appended, so these all name the same block. */
const LATEST: unknown[] = [undefined, null, 'latest', 'pending', 'safe', 'finalized'];

/** The blocks exist, but this node does not have them. An empty answer would say that they do not. */
export class HistoryPruned extends Refusal {
  constructor(firstKept: number) {
    const problem = `This node began from a synced state, and has blocks and logs from block ${firstKept} on.`;
    super('state_pruned', `${problem} Ask from there, or ask another.`);
  }
}

/** The ledger index for a tag, a number, a hash or an EIP-1898 object. */
export async function indexOfTag(ledger: Ledger, tag: unknown): Promise<number> {
  const index = await findIndex(ledger, tag);
  if (index === null) throw new Refusal('not_found', 'This node knows no block with that hash.');
  return index;
}

/** Takes the same as `indexOfTag`. Null if there is no such block. */
export async function blockOfTag(ledger: Ledger, tag: unknown): Promise<Block | null> {
  const index = await findIndex(ledger, tag);
  if (index === null || index >= ledger.size) return null;
  const block = await ledger.chain.block(index);
  if (!block) throw new HistoryPruned(await ledger.chain.firstBlock());
  return block;
}

export function requireMined(ledger: Ledger, index: number): void {
  if (index < ledger.size) return;
  const remedy = `The latest block is ${ledger.size - 1}. End the range there, or at "latest".`;
  throw new Refusal('malformed', `The block range extends beyond current head block. ${remedy}`);
}

async function findIndex(ledger: Ledger, tag: unknown): Promise<number | null> {
  if (LATEST.includes(tag)) return ledger.size - 1;
  if (tag === 'earliest') return ledger.chain.firstBlock();
  if (typeof tag === 'string' && tag.length !== 66) return Number(readQuantity(tag, 'block'));
  const { blockHash = null, blockNumber = null } =
    typeof tag === 'string' ? { blockHash: tag } : readObject(tag, 'block');
  if (blockHash === null) return Number(readQuantity(blockNumber, 'block'));
  if (blockNumber !== null) throw new Refusal('malformed', 'Give blockHash or blockNumber, not both.');
  return (await ledger.chain.blockByHash(readData(blockHash, 'block hash', 32)))?.index ?? null;
}
