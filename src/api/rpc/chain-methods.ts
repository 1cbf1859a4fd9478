import { collect } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { quantity, readData, readObject, readQuantity } from '../../formats/ethereum/ethereum-json.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Block, Transaction } from '../../projections/ledger/rows.ts';
import { blockOfTag } from './block-tags.ts';
import type { Method, Methods } from './json-rpc.ts';
import { findLogs } from './log-search.ts';
import { blockJson, receiptJson, transactionJson } from './presentation.ts';

type BlockAnswer = (block: Block, argument: unknown) => unknown;

/** Blocks, transactions, receipts and logs. */
export function chainMethods(ledger: Ledger): Methods {
  const { chain } = ledger;
  const transactionsOf = ({ index }: Block): Promise<Transaction[]> =>
    collect(chain.transactions(index, index));

  /** A method whose first parameter names a block. Its result is null if there is no such block. */
  function byTag(answer: BlockAnswer): Method {
    return async ([tag, argument]) => {
      const block = await blockOfTag(ledger, tag);
      return block && answer(block, argument);
    };
  }

  function byHash(answer: BlockAnswer): Method {
    return ([blockHash, argument]) => {
      readData(blockHash, 'block hash', 32);
      return byTag(answer)([{ blockHash }, argument]);
    };
  }

  const showBlock: BlockAnswer = async (block, inFull) => {
    if (typeof (inFull ?? false) !== 'boolean')
      throw new Refusal('malformed', 'Invalid second parameter: give true for whole transactions, or false.');
    return blockJson(block, await transactionsOf(block), inFull === true);
  };
  const showTransactionAt: BlockAnswer = async (block, index) => {
    const hash = block.transactions[Number(readQuantity(index, 'transaction index'))];
    return hash && transactionJson((await chain.transaction(hash)) as Transaction, block);
  };
  const showReceipts: BlockAnswer = async (block) =>
    (await transactionsOf(block)).map((transaction) => receiptJson(transaction, block));
  const countTransactions: BlockAnswer = (block) => quantity(block.transactions.length);
  // The ledger never forks, so no block has uncles.
  const countUncles: BlockAnswer = () => quantity(0);

  async function showTransaction(
    hash: unknown,
    show: (transaction: Transaction, block: Block) => object,
  ): Promise<object | null> {
    const transaction = await chain.transaction(readData(hash, 'transaction hash', 32));
    return transaction && show(transaction, (await chain.block(transaction.block)) as Block);
  }

  return {
    eth_blockNumber: () => quantity(ledger.size - 1),
    eth_getBlockByNumber: byTag(showBlock),
    eth_getBlockByHash: byHash(showBlock),
    eth_getBlockReceipts: byTag(showReceipts),
    eth_getBlockTransactionCountByNumber: byTag(countTransactions),
    eth_getBlockTransactionCountByHash: byHash(countTransactions),
    eth_getUncleCountByBlockNumber: byTag(countUncles),
    eth_getUncleCountByBlockHash: byHash(countUncles),
    eth_getTransactionByBlockNumberAndIndex: byTag(showTransactionAt),
    eth_getTransactionByBlockHashAndIndex: byHash(showTransactionAt),
    eth_getTransactionByHash: ([hash]) => showTransaction(hash, transactionJson),
    eth_getTransactionReceipt: ([hash]) => showTransaction(hash, receiptJson),
    eth_getLogs: ([filter]) => findLogs(ledger, readObject(filter, 'filter')),
  };
}
