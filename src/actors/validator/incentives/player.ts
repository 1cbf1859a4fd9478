import type { Logger } from 'pino';
import { hex, ZERO_HASH } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { asValue, isRefusal, Refusal } from '../../../base/refusal.ts';
import { readLatest, roundOf } from '../../../cluster/game.ts';
import type { LedgerRunner } from '../../../cluster/logs.ts';
import type { Peers } from '../../../cluster/peers.ts';
import { proposeAs } from '../../../cluster/proposals.ts';
import { GAME } from '../../../cluster/protocol/incentives.ts';
import { type Command, signCommand } from '../../../events/commands.ts';
import type { SigningKey } from '../../../formats/keys/identity.ts';
import { proveSample, splitProof } from '../../../formats/swarm/incentives/inclusion.ts';
import { commitmentOf, SAMPLE_SIZE, sampleHashOf } from '../../../formats/swarm/incentives/sample.ts';
import { holdingsOf } from '../../../projections/ledger/holdings.ts';
import type { Ledger } from '../../../projections/ledger/ledger.ts';
import { candidatesOf } from '../../../rules/ledger/incentives/draws.ts';
import {
  CHUNKS_LOST,
  isAmong,
  NO_SAMPLE,
  playerIn,
  type Round,
  roundAt,
  stakeOf,
  tallyOf,
} from '../../../rules/ledger/incentives/records.ts';
import { describeStake, reportOfStake } from '../../../rules/ledger/incentives/reports.ts';
import { mayEnter } from '../../../rules/ledger/incentives/stakes.ts';
import { chunksToList, type SamplerDeps, sampleOf } from './sampler.ts';

export type PlayerDeps = SamplerDeps & {
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  peers: Pick<Peers, 'ask' | 'isLive'>;
  nodeKey: SigningKey;
  logger: Logger;
  /** Aborted once the node is being stopped. From then on it enters no round. */
  stopping: AbortSignal;
  now(): number;
};

/**
 * Takes this node's steps in the storage game. Its nonces derive from the node's key, and its sample stands sealed
 * in its commitment's entry, so a restart between two steps forgets nothing that a reveal needs.
 */
export class Player {
  lastSampleMs = 0;
  private readonly overlay: Buffer;
  private lastLoggedFreeze = 0;

  constructor(private readonly deps: PlayerDeps) {
    this.overlay = deps.localstore.overlay;
  }

  /** A node with too few chunks for a sample opens none, so a small store stays idle. */
  async openRound(): Promise<void> {
    const { ledger, localstore, now } = this.deps;
    const [latest, number] = [await roundOf(ledger), roundAt(ledger.cluster, now())];
    if ((latest && (!latest.outcome || latest.number >= number)) || localstore.reserveSize < SAMPLE_SIZE)
      return;
    const stake = await readLatest(ledger, (state) => stakeOf(state, this.overlay));
    if (stake && mayEnter(stake, ledger.roster.all, number)) await this.enter(number);
  }

  async logFreeze(): Promise<void> {
    const { ledger, logger, now } = this.deps;
    const stake = await readLatest(ledger, (state) => stakeOf(state, this.overlay));
    if (!stake || stake.lastFrozenRound <= this.lastLoggedFreeze) return;
    this.lastLoggedFreeze = stake.lastFrozenRound;
    const report = reportOfStake(stake, roundAt(ledger.cluster, now()));
    if (report.offence) logger.warn(`This member's stake was frozen. ${describeStake(report)}`);
  }

  /** Does nothing unless the open round waits for this node. */
  async takeStep(): Promise<void> {
    const round = await roundOf(this.deps.ledger);
    if (!round || !isAmong(round.due, this.overlay)) return;
    const { number } = round;
    switch (round.phase) {
      case 'enter':
        return this.enter(number);
      case 'draw':
        return this.send({ type: 'RevealDraw', round: number, nonce: this.secret(number, 'draw') });
      case 'list':
        return this.send({ type: 'ListChunks', round: number, chunks: await chunksToList(this.deps, round) });
      case 'commit':
        return this.commit(round);
      case 'reveal': {
        const sample = this.masked(number, playerIn(round, this.overlay)?.sealedSample ?? ZERO_HASH);
        return this.send({
          type: 'RevealSample',
          round: number,
          sample,
          nonce: this.secret(number, 'sample'),
        });
      }
      case 'claim':
        return this.claim(round);
    }
  }

  /** Takes its own step if it still can, and then ends the phase for those who have not. */
  async endPhase(): Promise<void> {
    const { ledger, now } = this.deps;
    const round = await roundOf(ledger);
    if (!round || round.outcome) return;
    const failure = await this.takeStep().catch(asValue);
    // Ending the phase with its own reveal still missing would freeze this node.
    if (failure && (round.phase === 'draw' || round.phase === 'reveal')) throw failure;
    if (now() > round.deadline)
      await this.send({ type: 'EndPhase', round: round.number, phase: round.phase });
  }

  private async enter(number: number): Promise<void> {
    if (this.deps.stopping.aborted) return;
    const commitment = commitmentOf(this.overlay, 0, NO_SAMPLE, this.secret(number, 'draw'));
    return this.send({ type: 'EnterRound', round: number, commitment });
  }

  private async commit(round: Round): Promise<void> {
    const { number, depth } = round;
    const found = playerIn(round, this.overlay)?.isSelected ? await this.sample(round) : 'out_of_reach';
    const sample =
      typeof found === 'string' ? { lost: CHUNKS_LOST, out_of_reach: NO_SAMPLE }[found] : sampleHashOf(found);
    const commitment = commitmentOf(this.overlay, depth, sample, this.secret(number, 'sample'));
    await this.send({
      type: 'CommitSample',
      round: number,
      commitment,
      sealedSample: this.masked(number, sample),
    });
  }

  /** The chunks are read again, so that none of their bytes waits in memory while an erasure passes. */
  private async claim(round: Round): Promise<void> {
    const { ledger, nodeKey, peers } = this.deps;
    const { number, anchor, secondAnchor, players } = round;
    const sample = await this.sample(round);
    if (typeof sample === 'string') return;
    const proofs = proveSample(sample, anchor, secondAnchor).map((proof) =>
      splitProof(proof, anchor, secondAnchor),
    );
    const command: Command = {
      type: 'ClaimRound',
      round: number,
      witnesses: proofs.map(({ witness }) => witness),
    };
    const { nonce } = await holdingsOf(ledger.stateAt(ledger), nodeKey.address);
    const request = {
      signed: signCommand(ledger.genesis, nonce, command, nodeKey),
      openings: proofs.map(({ opening }) => opening),
    };
    const judges = players.filter(
      ({ overlay }) => players.length === 1 || (!overlay.equals(this.overlay) && peers.isLive(overlay)),
    );
    let failure = new Refusal(
      'unavailable',
      `No other player is there to check the claim of round ${number}.`,
    );
    // Each round begins with another judge.
    for (const index of judges.keys()) {
      const answer = await peers
        .ask(at(judges, (number + index) % judges.length).overlay, GAME.judge, request)
        .catch(asValue);
      if (!(answer instanceof Refusal)) return this.deps.ledgerRunner.sync();
      failure = answer;
    }
    throw failure;
  }

  private async sample({ anchor }: Round): ReturnType<typeof sampleOf> {
    const start = performance.now();
    const sample = await sampleOf(
      this.deps,
      candidatesOf(await readLatest(this.deps.ledger, tallyOf)),
      anchor,
    );
    this.lastSampleMs = performance.now() - start;
    return sample;
  }

  /** Another player may have moved the round on first, which is no failure. */
  private async send(command: Command): Promise<void> {
    const { ledgerRunner, nodeKey } = this.deps;
    await ledgerRunner
      .submit((draft) => proposeAs(nodeKey, draft, command))
      .catch((error) => {
        if (!isRefusal(error, 'step_late', 'step_early', 'step_repeated')) throw error;
      });
  }

  private secret(round: number, use: 'draw' | 'sample' | 'seal'): Buffer {
    return this.deps.nodeKey.derive(`round ${hex(this.deps.ledger.genesis)} ${round} ${use}`);
  }

  /** Seals a sample's hash, and opens a sealed one. */
  private masked(round: number, hash: Buffer): Buffer {
    const mask = this.secret(round, 'seal');
    return Buffer.from(hash.map((byte, index) => byte ^ at(mask, index)));
  }
}
