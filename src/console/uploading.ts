import type { BatchReport, ChainState } from '../client/batches.ts';
import { DEFAULT_DURATION_MS, depthThatFits, longestThatFits, roomFor } from '../formats/capacity.ts';
import { countChunks } from '../formats/splitter.ts';
import type { Statement } from '../proofs/receipt.ts';
import { call, send } from './api.ts';
import { verifyHere } from './receipts.ts';

export type Stored = { statement: Statement; receiptUrl: string };

/** As `skep put` does: a batch that fits, or a new one for a year. */
async function batchFor(size: number): Promise<string> {
  const found = longestThatFits(
    (await call<{ stamps: BatchReport[] }>('GET', 'stamps')).stamps,
    countChunks(size),
  );
  if (found) return found.batchID;
  const { currentPrice, blockTimeMs, minimumValidityBlocks } = await call<ChainState>('GET', 'chainstate');
  const amount =
    BigInt(Math.max(Math.ceil(DEFAULT_DURATION_MS / blockTimeMs), minimumValidityBlocks)) *
    BigInt(currentPrice);
  return (
    await call<{ batchID: string }>(
      'POST',
      `stamps/${amount}/${depthThatFits(countChunks(roomFor(size)))}?label=console`,
    )
  ).batchID;
}

export async function uploadAndProve(
  file: File,
  genesis: string,
  onStep: (step: string, fraction?: number) => void,
): Promise<Stored> {
  onStep('Finding a batch');
  const { reference } = await call<{ reference: string }>('POST', 'bytes', {
    headers: { 'swarm-postage-batch-id': await batchFor(file.size) },
    body: file,
    onProgress: (fraction) => onStep('Uploading', fraction),
  });
  onStep(`Stored as ${reference.slice(0, 12)}. Checking its receipt`);
  const receipt = new Blob([await send('GET', `skep/receipts/${reference}`)], { type: 'application/json' });
  return { statement: await verifyHere(receipt, genesis, file), receiptUrl: URL.createObjectURL(receipt) };
}
