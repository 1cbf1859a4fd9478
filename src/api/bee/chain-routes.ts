import { hex, hex0x, parseHex } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ChainState } from '../../client/batch-choice.ts';
import { CONTRACTS, chainIdOf, TOKEN_SLOTS, ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import { serializeBeeBatch } from '../../formats/swarm/bee-batch.ts';
import { chequebookOf } from '../../formats/swarm/incentives/cheque.ts';
import { BUCKET_DEPTH } from '../../formats/swarm/stamp.ts';
import type { Services } from '../../node/services.ts';
import { payoutAt, settled } from '../../rules/ledger/pricing.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import { tenantOf } from '../http/access.ts';
import { header, param } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { transactionFields } from '../rpc/presentation.ts';
import { batchesFor, batchParam, currentBlock, secondsLeft } from './batches.ts';
import { radiusOf } from './topology-routes.ts';

export type GlobalBatch = {
  batchID: string;
  value: string;
  start: number;
  owner: string;
  depth: number;
  bucketDepth: number;
  immutable: boolean;
  batchTTL: number;
};

/** What Bee tells of its blockchain, here from the ledger. */
export const chainRoutes: Routes = {
  'GET /chainstate': forTenants(async (node): Promise<ChainState> => {
    await node.freshenLedger();
    const {
      pricing,
      cluster: { minimumValidityBlocks, blockTimeMs },
    } = node.services.ledger;
    const block = currentBlock(node.services);
    const figures = {
      totalAmount: String(payoutAt(pricing, block)),
      currentPrice: String(pricing.price),
      pot: String(settled(pricing, block).pot),
    };
    return {
      chainTip: block,
      block,
      ...figures,
      minimumValidityBlocks,
      blockTimeMs,
      ...(node.services.renewal && { renewsBatches: true }),
    };
  }),

  'GET /batches': forTenants(async (node, request) => {
    const batches = await batchesFor(node, request);
    return {
      batches: batches.filter(({ expired }) => !expired).map((batch) => describeBatch(node.services, batch)),
    };
  }),

  'GET /batches/:batch': forTenants(async (node, request, reply) => {
    const batch = await batchParam(node, request);
    if (header(request, 'accept') !== 'application/octet-stream') return describeBatch(node.services, batch);
    return reply.type('application/octet-stream').send(serializeBeeBatch(batch, radiusOf(node.services)));
  }),

  'GET /wallet': forTenants(async (node, request) => {
    await node.freshenLedger();
    const { ledger } = node.services;
    const wallet = tenantOf(request)?.account ?? ledger.cluster.wallet;
    return {
      bzzBalance: String(await ledger.stateAt(ledger).storage(CONTRACTS.token, TOKEN_SLOTS.balance(wallet))),
      nativeTokenBalance: '0',
      chainID: Number(chainIdOf(ledger.genesis)),
      chequebookContractAddress: hex(
        node.config.swapEnable && !tenantOf(request)
          ? chequebookOf(node.services.nodeKey.address)
          : ZERO_ADDRESS,
      ),
      walletAddress: hex(wallet),
    };
  }),

  // A command is applied or refused before its request is answered, so none is ever pending.
  'GET /transactions': () => ({ pendingTransactions: [] }),

  'GET /transactions/:hash': async (node, request) => {
    const hash = parseHex(param(request, 'hash'), 32, 'transaction hash');
    await node.freshenLedger();
    const { chain } = node.services.ledger;
    const transaction = await chain.transaction(hash);
    const block = transaction && (await chain.block(transaction.block));
    if (!transaction || !block)
      throw new Refusal('not_found', `This node knows no transaction ${hex0x(hash)}.`);
    const { to, nonce, data, gas } = transactionFields(transaction);
    return {
      transactionHash: hex0x(hash),
      to: hex(to),
      nonce,
      data: hex0x(data),
      created: new Date(block.time).toISOString(),
      description: transaction.effects.map(({ type }) => type).join(', '),
      gasLimit: Number(gas),
      gasPrice: '0',
      gasTipCap: '0',
      gasTipBoost: 0,
      gasFeeCap: '0',
      value: '0',
    };
  },
};

function describeBatch(services: Services, batch: Batch): GlobalBatch {
  const { id, normalisedBalance, startBlock, owner, depth, immutable } = batch;
  const batchTTL = secondsLeft(services, batch);
  return {
    batchID: hex(id),
    value: String(normalisedBalance),
    start: startBlock,
    owner: hex(owner),
    depth,
    bucketDepth: BUCKET_DEPTH,
    immutable,
    batchTTL,
  };
}
