import { collect } from '../../collections.ts';
import { hex0x } from '../../formats/bytes.ts';
import { quantity, readData, readList, readObject } from '../../formats/ethereum-json.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Block, Transaction } from '../../projections/ledger/rows.ts';
import { Refusal } from '../../refusal.ts';
import { indexOfTag } from './block-tags.ts';
import type { Methods } from './json-rpc.ts';
import { blockJson, type LogJson, logsJson, receiptJson, transactionJson } from './presentation.ts';

const LOGS_MAX = 10_000;
const TRANSACTIONS_SEARCHED_MAX = 100_000;
const FILTER_CHOICES_MAX = 256;

/** Blocks, transactions, receipts and logs. */
export function chainMethods(ledger: Ledger): Methods {
  const { chain } = ledger;

  async function showBlock(block: Block | null, inFull: unknown): Promise<object | null> {
    if (!block) return null;
    if (inFull !== true) return blockJson(block, block.transactions.map(hex0x));
    const transactions = await collect(chain.transactions(block.index, block.index));
    return blockJson(
      block,
      transactions.map((transaction) => transactionJson(transaction, block)),
    );
  }

  async function showTransaction(
    hash: unknown,
    show: (transaction: Transaction, block: Block) => object,
  ): Promise<object | null> {
    const transaction = await chain.transaction(readData(hash, 'transaction hash', 32));
    return transaction && show(transaction, (await chain.block(transaction.block)) as Block);
  }

  return {
    eth_blockNumber: () => quantity(ledger.size - 1),
    async eth_getBlockByNumber([tag, inFull]) {
      const index = await indexOfTag(ledger, tag);
      return showBlock(index < ledger.size ? await chain.block(index) : null, inFull);
    },
    eth_getBlockByHash: async ([hash, inFull]) =>
      showBlock(await chain.blockByHash(readData(hash, 'block hash', 32)), inFull),
    eth_getTransactionByHash: ([hash]) => showTransaction(hash, transactionJson),
    eth_getTransactionReceipt: ([hash]) => showTransaction(hash, receiptJson),
    eth_getLogs: ([filter]) => findLogs(ledger, readObject(filter, 'filter')),
  };
}

async function findLogs(
  ledger: Ledger,
  { blockHash, fromBlock, toBlock, address, topics }: Record<string, unknown>,
): Promise<LogJson[]> {
  const first = await indexOfTag(ledger, blockHash ?? fromBlock);
  const last = await indexOfTag(ledger, blockHash ?? toBlock);
  const kept = await ledger.chain.firstBlock();
  if (first < kept) {
    throw new Refusal(
      'state_pruned',
      `This node began from a synced state, and has logs from block ${kept} on. Ask from there, or ask another.`,
    );
  }
  const addresses = choicesOf(address, 'address', 20);
  const topicChoices = readList(topics ?? [], 'topics', 4).map((topic) => choicesOf(topic, 'topic', 32));
  const allows = (choices: string[], value: string | undefined): boolean =>
    value !== undefined && (choices.length === 0 || choices.includes(value));

  const logs: LogJson[] = [];
  let block: Block | null = null;
  let searched = 0;
  for await (const transaction of ledger.chain.transactions(Math.min(first, ledger.size), last)) {
    if (block?.index !== transaction.block) block = await ledger.chain.block(transaction.block);
    const matching = logsJson(transaction, block as Block).filter(
      (log) =>
        allows(addresses, log.address) &&
        topicChoices.every((choices, index) => choices.length === 0 || allows(choices, log.topics[index])),
    );
    if (logs.push(...matching) > LOGS_MAX || ++searched > TRANSACTIONS_SEARCHED_MAX) {
      const limit = `A query gives at most ${LOGS_MAX} logs from ${TRANSACTIONS_SEARCHED_MAX} transactions`;
      throw new Refusal('too_large', `${limit}. End it before block ${transaction.block}.`);
    }
  }
  return logs;
}

/** None means any. */
function choicesOf(value: unknown, what: string, length: number): string[] {
  const choices = readList(Array.isArray(value) ? value : [value], what, FILTER_CHOICES_MAX);
  return choices.some((choice) => choice === null || choice === undefined)
    ? []
    : choices.map((choice) => hex0x(readData(choice, what, length)));
}
