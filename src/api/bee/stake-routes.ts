import type { FastifyRequest } from 'fastify';
import { tryParseHex } from '../../base/bytes.ts';
import { asValue, quote, Refusal } from '../../base/refusal.ts';
import { readLatest, roundOf } from '../../cluster/game.ts';
import { GAME } from '../../cluster/protocol/incentives.ts';
import type { Phase } from '../../events/game.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import { PROXIMITY_MAX } from '../../formats/swarm/chunk.ts';
import { sampleReserve } from '../../node/incentives/reserve-sample.ts';
import { syncProgressOf } from '../../node/monitoring/status.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { roundAt, type Stake, stakeOf } from '../../rules/ledger/incentives/records.ts';
import { isFrozen, STAKE_MIN, surplusOf } from '../../rules/ledger/incentives/stakes.ts';
import { numberParam, param } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { currentBlock } from './batches.ts';
import { sampleAnswerOf } from './sample-answer.ts';
import { parseAmount, sendAsWallet } from './transactions.ts';

/** Bee knows three phases, and is in `claim` until the next round begins. */
const BEE_PHASES: Record<Phase, string> = {
  enter: 'commit',
  draw: 'commit',
  list: 'commit',
  commit: 'commit',
  reveal: 'reveal',
  claim: 'claim',
};

/** This node's stake, which the cluster's wallet pays, and its part in the storage game. */
export const stakeRoutes: Routes = {
  'GET /stake': async (node) => ({ stakedAmount: String((await ownStake(node)).stake?.amount ?? 0n) }),

  'POST /stake/:amount': async (node, request) => {
    const amount = parseAmount(param(request, 'amount'));
    return {
      txHash: await sendAsWallet(node, {
        type: 'DepositStake',
        overlay: node.services.peers.overlay,
        amount,
      }),
    };
  },

  'DELETE /stake': (node) => withdraw(node, null),

  'GET /stake/withdrawable': async (node) => {
    const { stake, round } = await ownStake(node);
    return { withdrawableAmount: String(surplusOf(stake, round)) };
  },

  'DELETE /stake/withdrawable': async (node) => {
    const { stake } = await ownStake(node);
    if (stake && stake.amount > STAKE_MIN) return withdraw(node, stake.amount - STAKE_MIN);
    throw new Refusal(
      'insufficient_amount',
      `The stake has nothing above the least of ${formatTokens(STAKE_MIN)} tokens. DELETE /stake withdraws all of it.`,
    );
  },

  'GET /redistributionstate': async (node) => {
    const { services } = node;
    const { stake, round } = await ownStake(node);
    const latest = await roundOf(services.ledger);
    const open = latest && !latest.outcome ? latest : null;
    const sampled = await services.messenger.ask(GAME.lastSample, {}).catch(asValue);
    return {
      minimumGasFunds: '0',
      hasSufficientFunds: true,
      isFrozen: stake !== null && isFrozen(stake, round),
      isFullySynced: (await syncProgressOf(services)).backlog === 0,
      isHealthy: node.obstacle === null,
      phase: BEE_PHASES[open?.phase ?? 'claim'],
      round: open?.number ?? round,
      lastWonRound: stake?.lastWonRound ?? 0,
      lastPlayedRound: stake?.lastPlayedRound ?? 0,
      lastFrozenRound: stake?.lastFrozenRound ?? 0,
      lastSelectedRound: stake?.lastSelectedRound ?? 0,
      lastSampleDurationSeconds: sampled instanceof Refusal ? 0 : sampled.microseconds / 1e6,
      block: currentBlock(services),
      reward: String(stake?.reward ?? 0n),
      fees: '0',
    };
  },

  'GET /rchash/:depth/:anchor1/:anchor2': async ({ services }, request, reply) => {
    const depth = numberParam(request, 'depth', PROXIMITY_MAX);
    const [anchor, secondAnchor] = [anchorParam(request, 'anchor1'), anchorParam(request, 'anchor2')];
    const start = performance.now();
    const sampled = await sampleReserve(services, { anchor, depth }, () => reply.raw.destroyed);
    const durationSeconds = (performance.now() - start) / 1000;
    return reply
      .type('application/json')
      .send(sampleAnswerOf(sampled, { anchor, secondAnchor, durationSeconds }));
  },
};

async function ownStake(node: SkepNode): Promise<{ stake: Stake | null; round: number }> {
  await node.freshenLedger();
  const { ledger, peers, messenger } = node.services;
  return {
    stake: await readLatest(ledger, (state) => stakeOf(state, peers.overlay)),
    round: roundAt(ledger.cluster, messenger.bus.clock.now()),
  };
}

async function withdraw(node: SkepNode, amount: bigint | null): Promise<object> {
  return {
    txHash: await sendAsWallet(node, { type: 'WithdrawStake', overlay: node.services.peers.overlay, amount }),
  };
}

function anchorParam(request: FastifyRequest, name: string): Buffer {
  const anchor = tryParseHex(param(request, name));
  if (anchor && anchor.length >= 1 && anchor.length <= 32) return anchor;
  throw new Refusal(
    'malformed',
    `Invalid ${name} ${quote(param(request, name))}: give 1 to 32 bytes in hexadecimal.`,
  );
}
