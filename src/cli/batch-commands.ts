import { type Command, Option } from 'commander';
import type { BatchReport, ChainState } from '../api/stamp-routes.ts';
import type { ApiClient } from '../client/api-client.ts';
import { decodeJson, uint256 } from '../events/codec.ts';
import { DEPTH_MAX, DEPTH_MIN, depthThatFits } from '../formats/capacity.ts';
import { PAYLOAD_BYTES_MAX } from '../formats/chunk.ts';
import { countChunks } from '../formats/splitter.ts';
import { parseDuration, parseSize, wholeNumber } from '../node/units.ts';
import { type ApiFlags, apiCommand, checked, clientFor } from './arguments.ts';
import { formatDuration, formatSize, note, print, table } from './output.ts';

export type Purchase = { size?: number; depth?: number; duration?: number; amount?: bigint; label?: string };

const DEFAULT_SIZE = 2 ** 30;
const DEFAULT_DURATION_MS = parseDuration('1y');

export function addBatchCommands(program: Command, signal: AbortSignal): void {
  const batch = program.command('batch').description('buy and list postage batches, which pay for storage');

  apiCommand(batch, 'buy', "buy a batch with the cluster's wallet")
    .option('--size <size>', 'data that must fit (default: 1GiB)', checked(parseSize))
    .option('--duration <duration>', 'how long it pays for that data (default: 1y)', checked(parseDuration))
    .addOption(
      new Option('--depth <n>', "Bee's depth, instead of --size")
        .argParser(checked(wholeNumber(DEPTH_MIN, DEPTH_MAX)))
        .conflicts('size'),
    )
    .addOption(
      new Option('--amount <n>', "Bee's amount per chunk, instead of --duration")
        .argParser(checked((text) => decodeJson(uint256, text, 'amount')))
        .conflicts('duration'),
    )
    .option('--label <text>', 'a name for it')
    .action(async (flags: ApiFlags & Purchase) => {
      const bought = await buyBatch(await clientFor(flags, signal), flags);
      print(flags.json, bought, () => bought.batchID);
    });

  apiCommand(batch, 'list', "list the wallet's batches").action(async (flags: ApiFlags) => {
    const stamps = await listBatches(await clientFor(flags, signal));
    print(flags.json, { stamps }, () => {
      if (stamps.length === 0)
        return 'No batches yet. "skep put" buys one when it needs it, and so does "skep batch buy".';
      const rows = stamps.map(({ batchID, depth, usedChunks, remainingChunks, usable, batchTTL, label }) => [
        batchID,
        depth,
        formatSize(usedChunks * PAYLOAD_BYTES_MAX),
        formatSize(remainingChunks * PAYLOAD_BYTES_MAX),
        usable ? formatDuration(batchTTL) : 'expired',
        label,
      ]);
      return table([['BATCH', 'DEPTH', 'USED', 'STILL FITS', 'TIME LEFT', 'LABEL'], ...rows]);
    });
  });
}

export async function listBatches(client: ApiClient): Promise<BatchReport[]> {
  return (await client.json<{ stamps: BatchReport[] }>('GET', '/stamps')).stamps;
}

export async function buyBatch(client: ApiClient, purchase: Purchase): Promise<BatchReport> {
  const depth = purchase.depth ?? depthThatFits(countChunks(purchase.size ?? DEFAULT_SIZE));
  const amount = purchase.amount ?? (await amountFor(client, purchase.duration ?? DEFAULT_DURATION_MS));
  const query = new URLSearchParams({ label: purchase.label ?? '' });
  const { batchID } = await client.json<{ batchID: string }>('POST', `/stamps/${amount}/${depth}?${query}`);
  const batch = await client.json<BatchReport>('GET', `/stamps/${batchID}`);
  note(
    `Bought a batch that fits ${formatSize(batch.remainingChunks * PAYLOAD_BYTES_MAX)} and lasts ${formatDuration(batch.batchTTL)}.`,
  );
  return batch;
}

/** The longest-lasting batch that fits the file, or a new one with room to spare. */
export async function batchFor(
  client: ApiClient,
  size: number,
  duration: number | undefined,
): Promise<BatchReport> {
  const secondsMin = (duration ?? parseDuration('1h')) / 1000;
  const [fitting] = (await listBatches(client))
    .filter(({ remainingChunks, batchTTL }) => remainingChunks >= countChunks(size) && batchTTL >= secondsMin)
    .sort((one, other) => other.batchTTL - one.batchTTL);
  // A tenth more time than was asked for, so that the next file with the same wish finds this batch.
  return (
    fitting ??
    buyBatch(client, {
      size: Math.max(2 * size, DEFAULT_SIZE),
      duration: duration && duration * 1.1,
      label: 'skep put',
    })
  );
}

/** Never less than the cluster's minimum. */
async function amountFor(client: ApiClient, durationMs: number): Promise<bigint> {
  const { currentPrice, blockTimeMs, minimumValidityBlocks } = await client.json<ChainState>(
    'GET',
    '/chainstate',
  );
  return BigInt(Math.max(Math.ceil(durationMs / blockTimeMs), minimumValidityBlocks)) * BigInt(currentPrice);
}
