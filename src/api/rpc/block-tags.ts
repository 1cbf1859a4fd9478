import { readData, readObject, readQuantity } from '../../formats/ethereum-json.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { Refusal } from '../../refusal.ts';

/** An entry is final once it is appended, so these all name the same block. */
const LATEST: unknown[] = [undefined, null, 'latest', 'pending', 'safe', 'finalized'];

/** The ledger index for a tag, a number, a hash or an EIP-1898 object. */
export async function indexOfTag(ledger: Ledger, tag: unknown): Promise<number> {
  if (LATEST.includes(tag)) return ledger.size - 1;
  if (tag === 'earliest') return ledger.chain.firstBlock();
  if (typeof tag === 'string' && tag.length !== 66) return Number(readQuantity(tag, 'block'));
  const { blockHash, blockNumber } =
    typeof tag === 'string' ? { blockHash: tag, blockNumber: null } : readObject(tag, 'block');
  if (blockHash === undefined) return Number(readQuantity(blockNumber, 'block'));
  const block = await ledger.chain.blockByHash(readData(blockHash, 'block hash', 32));
  if (!block) throw new Refusal('not_found', 'This node knows no block with that hash.');
  return block.index;
}
