import { hex0x } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { readData, readList } from '../../formats/ethereum/ethereum-json.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Block } from '../../projections/ledger/rows.ts';
import { HistoryPruned, indexOfTag, requireMined } from './block-tags.ts';
import { type LogJson, logsJson } from './presentation.ts';

type Filter = Record<string, unknown>;

const LOGS_MAX = 10_000;
const TRANSACTIONS_SEARCHED_MAX = 100_000;
const FILTER_CHOICES_MAX = 256;

/** Answers `eth_getLogs`. An empty list means that the whole range was searched. */
export async function findLogs(ledger: Ledger, filter: Filter): Promise<LogJson[]> {
  const { address, topics } = filter;
  const [first, last] = await rangeOf(ledger, filter);
  const addresses = choicesOf(address, 'address', 20);
  const topicChoices = readList(topics ?? [], 'topics', 4).map((topic) => choicesOf(topic, 'topic', 32));
  const allows = (choices: string[], value: string | undefined): boolean =>
    value !== undefined && (choices.length === 0 || choices.includes(value));

  const logs: LogJson[] = [];
  let block: Block | null = null;
  let searched = 0;
  for await (const transaction of ledger.chain.transactions(first, last)) {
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

/** The first and the last block of a filter, both of which this node has. */
async function rangeOf(
  ledger: Ledger,
  { blockHash = null, fromBlock = null, toBlock = null }: Filter,
): Promise<[number, number]> {
  if (blockHash !== null) {
    if (fromBlock !== null || toBlock !== null)
      throw new Refusal('malformed', 'Give blockHash, or fromBlock and toBlock, but not both.');
    const index = await indexOfTag(ledger, { blockHash });
    return [index, index];
  }
  const [first, last] = [await indexOfTag(ledger, fromBlock), await indexOfTag(ledger, toBlock)];
  requireMined(ledger, Math.max(first, last));
  if (first > last) {
    const problem = `Invalid block range: it begins at block ${first}, after its end at ${last}.`;
    throw new Refusal('malformed', `${problem} Both fromBlock and toBlock default to "latest".`);
  }
  const firstKept = await ledger.chain.firstBlock();
  if (first < firstKept) throw new HistoryPruned(firstKept);
  return [first, last];
}

/** None means any. */
function choicesOf(value: unknown, what: string, length: number): string[] {
  const choices = readList(Array.isArray(value) ? value : [value], what, FILTER_CHOICES_MAX);
  return choices.some((choice) => choice === null || choice === undefined)
    ? []
    : choices.map((choice) => hex0x(readData(choice, what, length)));
}
