import { randomBytes } from 'node:crypto';
import { type Command, Option } from 'commander';
import type { ChainState, GlobalBatch } from '../api/chain-routes.ts';
import type { BatchReport } from '../api/stamp-routes.ts';
import type { ApiClient } from '../client/api-client.ts';
import { decodeJson, uint256 } from '../events/codec.ts';
import { label } from '../events/commands.ts';
import { formatTokens } from '../formats/amounts.ts';
import { hex } from '../formats/bytes.ts';
import { DEPTH_MAX, DEPTH_MIN, depthThatFits } from '../formats/capacity.ts';
import { PAYLOAD_BYTES_MAX } from '../formats/chunk.ts';
import { countChunks } from '../formats/splitter.ts';
import { parseDuration, parseSize, wholeNumber } from '../node/units.ts';
import { batchIdOf } from '../rules/batches.ts';
import {
  type ApiFlags,
  addressArgument,
  apiCommand,
  checked,
  clientFor,
  hashArgument,
  UsageError,
} from './arguments.ts';
import { formatDuration, formatSize, note, print, table } from './output.ts';
import { type Signer, type SignerFlags, sendAndPrint, signedApiCommand, signerFor } from './signer.ts';

type Purchase = {
  size?: number;
  depth?: number;
  duration?: number;
  amount?: bigint;
  label?: string;
  mutable?: boolean;
  owner?: Buffer;
};

const DEFAULT_SIZE = 2 ** 30;
const DEFAULT_DURATION_MS = parseDuration('1y');

const amountArgument = checked((text) => decodeJson(uint256, text, 'amount'));
const depthArgument = checked(wholeNumber(DEPTH_MIN, DEPTH_MAX));
const labelArgument = checked((text) => decodeJson(label, text, 'label'));
const amountOption = (): Option =>
  new Option('--amount <n>', "Bee's amount per chunk, instead of --duration")
    .argParser(amountArgument)
    .conflicts('duration');

export function addBatchCommands(program: Command, signal: AbortSignal): void {
  const batch = program.command('batch').description('buy and manage postage batches, which pay for storage');
  const changeCommand = (name: string, description: string): Command =>
    signedApiCommand(batch, name, description).argument('<id>', 'the batch', hashArgument('batch id'));

  signedApiCommand(batch, 'buy', 'buy a batch')
    .option('--size <size>', 'data that must fit (default: 1GiB)', checked(parseSize))
    .option('--duration <duration>', 'how long it pays for that data (default: 1y)', checked(parseDuration))
    .addOption(
      new Option('--depth <n>', "Bee's depth, instead of --size").argParser(depthArgument).conflicts('size'),
    )
    .addOption(amountOption())
    .option('--label <text>', 'a name for it', labelArgument)
    .option('--mutable', 'when it is full, overwrite its oldest chunks instead of refusing')
    .option('--owner <address>', 'who signs its stamps (default: the buyer)', addressArgument)
    .action(async (flags: SignerFlags & Purchase) => {
      const bought = await buyBatch(await signerFor(flags, signal), flags);
      print(flags.json, bought, () => bought.batchID);
    });

  changeCommand('topup', 'make a batch last longer')
    .option('--duration <duration>', 'the time to add', checked(parseDuration))
    .addOption(amountOption())
    .action(async (batchId: Buffer, flags: SignerFlags & Purchase) => {
      if (flags.amount === undefined && !flags.duration)
        throw new UsageError('Say how much to add, with --duration or --amount.');
      const signer = await signerFor(flags, signal);
      const amountPerChunk =
        flags.amount ?? (await amountFor(signer.client, flags.duration ?? 0, { isWholeLife: false }));
      await signer.send({ type: 'TopUp', batchId, amountPerChunk });
      await showBatch(signer.client, batchId, flags);
    });

  changeCommand('dilute', 'make more room: each step of depth doubles it and halves the time left')
    .argument('<depth>', 'the new depth', depthArgument)
    .action(async (batchId: Buffer, depth: number, flags: SignerFlags) => {
      const signer = await signerFor(flags, signal);
      await signer.send({ type: 'Dilute', batchId, depth });
      await showBatch(signer.client, batchId, flags);
    });

  changeCommand('label', 'rename a batch')
    .argument('<text>', 'its new label', labelArgument)
    .action((batchId: Buffer, text: string, flags: SignerFlags) =>
      sendAndPrint(flags, signal, { type: 'SetLabel', batchId, label: text }, 'The batch has its new label.'),
    );

  apiCommand(batch, 'show', "show one batch, a tenant's too")
    .argument('<id>', 'the batch', hashArgument('batch id'))
    .action(async (batchId: Buffer, flags: ApiFlags) =>
      showBatch(await clientFor(flags, signal), batchId, flags),
    );

  apiCommand(batch, 'list', "list the wallet's batches")
    .option('--all', "list everyone's live batches instead")
    .action(async (flags: ApiFlags & { all?: boolean }) =>
      (flags.all ? listAll : listOwn)(await clientFor(flags, signal), flags),
    );

  signedApiCommand(batch, 'price', 'show the price, or set it as an oracle')
    .argument('[price]', 'per chunk and block, in the smallest unit', amountArgument)
    .action(async (price: bigint | undefined, flags: SignerFlags) => {
      const signer = await signerFor(flags, signal);
      if (price !== undefined) await signer.send({ type: 'SetPrice', price });
      const state = await signer.client.json<ChainState>('GET', '/chainstate');
      print(
        flags.json,
        state,
        () =>
          `A chunk costs ${state.currentPrice} a block. The pot holds ${formatTokens(BigInt(state.pot))} tokens.`,
      );
    });
}

function describeBatches(stamps: BatchReport[]): string {
  const rows = stamps.map(
    ({ batchID, depth, immutableFlag, usedChunks, remainingChunks, usable, batchTTL, label }) => [
      batchID,
      `${depth}${immutableFlag ? '' : ', mutable'}`,
      formatSize(usedChunks * PAYLOAD_BYTES_MAX),
      formatSize(remainingChunks * PAYLOAD_BYTES_MAX),
      usable ? formatDuration(batchTTL) : 'expired',
      label,
    ],
  );
  return table([['BATCH', 'DEPTH', 'USED', 'STILL FITS', 'TIME LEFT', 'LABEL'], ...rows]);
}

async function showBatch(client: ApiClient, batchId: Buffer, { json }: ApiFlags): Promise<void> {
  const report = await client.json<BatchReport>('GET', `/stamps/${hex(batchId)}`);
  print(json, report, () => describeBatches([report]));
}

async function listOwn(client: ApiClient, { json }: ApiFlags): Promise<void> {
  const result = await client.json<{ stamps: BatchReport[] }>('GET', '/stamps');
  const none = 'No batches yet. "skep put" buys one when it needs it, and so does "skep batch buy".';
  print(json, result, () => (result.stamps.length > 0 ? describeBatches(result.stamps) : none));
}

async function listAll(client: ApiClient, { json }: ApiFlags): Promise<void> {
  const result = await client.json<{ batches: GlobalBatch[] }>('GET', '/batches');
  const rows = result.batches.map(({ batchID, owner, depth, batchTTL }) => [
    batchID,
    `0x${owner}`,
    depth,
    formatDuration(batchTTL),
  ]);
  print(json, result, () => table([['BATCH', 'OWNER', 'DEPTH', 'TIME LEFT'], ...rows]));
}

async function buyBatch({ client, address, send }: Signer, purchase: Purchase): Promise<BatchReport> {
  const depth = purchase.depth ?? depthThatFits(countChunks(purchase.size ?? DEFAULT_SIZE));
  const amountPerChunk =
    purchase.amount ??
    (await amountFor(client, purchase.duration ?? DEFAULT_DURATION_MS, { isWholeLife: true }));
  const salt = randomBytes(32);
  await send({
    type: 'CreateBatch',
    owner: purchase.owner ?? address,
    salt,
    amountPerChunk,
    depth,
    immutable: !purchase.mutable,
    label: purchase.label ?? '',
  });
  const batch = await client.json<BatchReport>('GET', `/stamps/${hex(batchIdOf(address, salt))}`);
  const [fits, lasts] = [
    formatSize(batch.remainingChunks * PAYLOAD_BYTES_MAX),
    formatDuration(batch.batchTTL),
  ];
  note(
    `Bought a batch that fits ${fits} and lasts ${lasts}, for ${formatTokens(amountPerChunk << BigInt(depth))} tokens.`,
  );
  return batch;
}

/** The longest-lasting immutable batch that fits the file, or a new one with room to spare. */
export async function batchFor(
  wallet: Signer,
  size: number,
  duration: number | undefined,
): Promise<BatchReport> {
  const secondsMin = (duration ?? parseDuration('1h')) / 1000;
  const [fitting] = (await wallet.client.json<{ stamps: BatchReport[] }>('GET', '/stamps')).stamps
    .filter(
      ({ immutableFlag, remainingChunks, batchTTL }) =>
        immutableFlag && remainingChunks >= countChunks(size) && batchTTL >= secondsMin,
    )
    .sort((one, other) => other.batchTTL - one.batchTTL);
  // A tenth more time than was asked for, so that the next file with the same wish finds this batch.
  return (
    fitting ??
    buyBatch(wallet, {
      size: Math.max(2 * size, DEFAULT_SIZE),
      duration: duration && duration * 1.1,
      label: 'skep put',
    })
  );
}

/** A batch's whole life is never less than the cluster's minimum. */
async function amountFor(
  client: ApiClient,
  durationMs: number,
  { isWholeLife }: { isWholeLife: boolean },
): Promise<bigint> {
  const { currentPrice, blockTimeMs, minimumValidityBlocks } = await client.json<ChainState>(
    'GET',
    '/chainstate',
  );
  return (
    BigInt(Math.max(Math.ceil(durationMs / blockTimeMs), isWholeLife ? minimumValidityBlocks : 0)) *
    BigInt(currentPrice)
  );
}
