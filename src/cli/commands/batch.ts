import { type Command, Option } from 'commander';
import type { GlobalBatch } from '../../api/bee/chain-routes.ts';
import { hex } from '../../base/bytes.ts';
import { formatDuration, formatSize } from '../../base/text/quantities.ts';
import { parseDuration, parseSize, wholeNumber } from '../../base/text/units.ts';
import type { ApiClient } from '../../client/api-client.ts';
import type { BatchReport, ChainState } from '../../client/batch-choice.ts';
import type { Purchase } from '../../client/batches.ts';
import { decodeJson, uint256 } from '../../codec/codec.ts';
import { label } from '../../events/commands.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import { DEPTH_MAX, DEPTH_MIN } from '../../formats/swarm/capacity.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import {
  type ApiFlags,
  addressArgument,
  apiCommand,
  batchArgument,
  checked,
  clientFor,
  type SignerFlags,
  skepFor,
  UsageError,
} from '../arguments.ts';
import { afterEffect, sendAndPrint, signedApiCommand, signerFor, tookEffect } from '../signer.ts';
import { print, table } from '../terminal/output.ts';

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
    signedApiCommand(batch, name, description).argument('<id>', 'the batch', batchArgument);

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
      const bought = await (await skepFor(flags, signal)).batches.buy(flags);
      print(flags.json, bought, () => bought.batchID, tookEffect(`It bought the batch ${bought.batchID}.`));
    });

  changeCommand('topup', 'make a batch last longer')
    .option('--duration <duration>', 'the time to add', checked(parseDuration))
    .addOption(amountOption())
    .action(async (batchId: Buffer, flags: SignerFlags & Purchase) => {
      if (flags.amount === undefined && !flags.duration)
        throw new UsageError('Say how much to add, with --duration or --amount.');
      const { session: signer, batches } = await skepFor(flags, signal);
      const amountPerChunk =
        flags.amount ?? (await batches.amountFor(flags.duration ?? 0, { isWholeLife: false }));
      await signer.send({ type: 'TopUp', batchId, amountPerChunk });
      await showBatch(signer.api, batchId, flags, 'The batch is topped up.');
    });

  changeCommand('dilute', 'make more room: each step of depth doubles it and halves the time left')
    .argument('<depth>', 'the new depth', depthArgument)
    .action(async (batchId: Buffer, depth: number, flags: SignerFlags) => {
      const signer = await signerFor(flags, signal);
      await signer.send({ type: 'Dilute', batchId, depth });
      await showBatch(signer.api, batchId, flags, `The batch now has depth ${depth}.`);
    });

  changeCommand('label', 'rename a batch')
    .argument('<text>', 'its new label', labelArgument)
    .action((batchId: Buffer, text: string, flags: SignerFlags) =>
      sendAndPrint(flags, signal, { type: 'SetLabel', batchId, label: text }, 'The batch has its new label.'),
    );

  apiCommand(batch, 'show', "show one batch, a tenant's too")
    .argument('<id>', 'the batch', batchArgument)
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
      const state = await signer.api.get<ChainState>('/chainstate');
      print(
        flags.json,
        state,
        () =>
          `A chunk costs ${state.currentPrice} a block. The pot holds ${formatTokens(BigInt(state.pot))} tokens.`,
        price === undefined ? undefined : tookEffect('The price is set.'),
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

async function showBatch(
  client: ApiClient,
  batchId: Buffer,
  { json }: ApiFlags,
  change?: string,
): Promise<void> {
  const reading = client.get<BatchReport>(`/stamps/${hex(batchId)}`);
  const report = await (change ? afterEffect(change, reading) : reading);
  print(json, report, () => describeBatches([report]), change && tookEffect(change));
}

async function listOwn(client: ApiClient, { json }: ApiFlags): Promise<void> {
  const result = await client.get<{ stamps: BatchReport[] }>('/stamps');
  const none = 'No batches yet. "skep put" buys one when it needs it, and so does "skep batch buy".';
  print(json, result, () => (result.stamps.length > 0 ? describeBatches(result.stamps) : none));
}

async function listAll(client: ApiClient, { json }: ApiFlags): Promise<void> {
  const result = await client.get<{ batches: GlobalBatch[] }>('/batches');
  const rows = result.batches.map(({ batchID, owner, depth, batchTTL }) => [
    batchID,
    `0x${owner}`,
    depth,
    formatDuration(batchTTL),
  ]);
  print(json, result, () => table([['BATCH', 'OWNER', 'DEPTH', 'TIME LEFT'], ...rows]));
}
