import type { BatchReport } from '../client/batch-choice.ts';
import { FilePayer, timeAfter } from '../client/file-payer.ts';
import type { ClusterInfo } from '../client/session.ts';
import type { Statement } from '../proofs/statement.ts';
import { call, send } from './api.ts';
import { verifyHere } from './receipts.ts';

export type Stored = { statement: Statement; receiptUrl: string; paidUntil: string };

const getBatch = (batchId: string): Promise<BatchReport> => call('GET', `stamps/${batchId}`);

const payer = new FilePayer({
  list: async () => (await call<{ stamps: BatchReport[] }>('GET', 'stamps')).stamps,
  get: getBatch,
  chainState: () => call('GET', 'chainstate'),
  buy: async ({ amountPerChunk, depth }) =>
    getBatch((await call<BatchReport>('POST', `stamps/${amountPerChunk}/${depth}?label=console`)).batchID),
  topUp: ({ batch, amountPerChunk }) => call('PATCH', `stamps/topup/${batch.batchID}/${amountPerChunk}`),
});

export async function uploadAndProve(
  file: File,
  genesis: string,
  onStep: (step: string, fraction?: number) => void,
): Promise<Stored> {
  onStep('Finding a batch');
  const { time, redundancyLevel } = await call<ClusterInfo>('GET', 'skep/info');
  const clockOffset = time - Date.now();
  const { reference, paidMs } = await payer.store({ bytes: file.size, redundancyLevel }, async (batchId) => {
    const stored = await call<{ reference: string }>('POST', 'bytes', {
      headers: { 'swarm-postage-batch-id': batchId },
      body: file,
      onProgress: (fraction) => onStep('Uploading', fraction),
    });
    return stored.reference;
  });
  const paidUntil = timeAfter(Date.now() + clockOffset, paidMs);
  onStep(`Stored as ${reference.slice(0, 12)}. Checking its receipt`);
  const receipt = await receiptOf(reference);
  return {
    statement: await verifyHere(receipt, genesis, { content: file }),
    receiptUrl: URL.createObjectURL(receipt),
    paidUntil,
  };
}

async function receiptOf(reference: string): Promise<Blob> {
  const answer = await new Response(await send('GET', `skep/receipts/${reference}?version=2`)).json();
  return new Blob([JSON.stringify(answer.receipt)], { type: 'application/json' });
}
