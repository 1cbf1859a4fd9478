import { setTimeout as delay } from 'node:timers/promises';
import { Subject } from 'rxjs';
import { backgroundTask } from '../../actors/background-task.ts';
import { supervise } from '../../actors/supervisor.ts';
import { at } from '../../base/collections.ts';
import type { Refusal } from '../../base/refusal.ts';
import { quote } from '../../base/refusal.ts';
import type { LogServers } from '../../cluster/log-servers.ts';
import type { PolicyWitness, Quorum } from '../../formats/transparency/policy.ts';
import { completionOf } from '../../formats/transparency/policy.ts';
import { LEDGER } from '../../log/names.ts';
import { checkVersion } from '../../log/versions.ts';
import type { Cosigned } from '../../projections/ledger/attestations.ts';
import { confirmJumps } from '../time/retention-times.ts';
import type { AttestationOutcome } from './attestation-requests.ts';
import { ATTESTATION_WAIT_MS, serveAttestations } from './attestation-requests.ts';
import type { WitnessSettings } from './settings.ts';
import type { PartyStatus, SubmitterDeps } from './submitter.ts';
import { Submitter } from './submitter.ts';
import { TimestampAuthority } from './timestamp-authority.ts';
import type { WitnessDeps } from './witness.ts';
import { Witness, WitnessAhead } from './witness.ts';

export type AttesterDeps = SubmitterDeps & WitnessDeps & { servers: LogServers };

/** `problem` says why no party is asked at all, if none is. */
export type AttestationStatus = { problem: string | null; parties: PartyStatus[] };

/** Ten checkpoints may follow at once, and then one a minute. Each answer stays in the ledger for ever. */
const PACE = { burst: 10, everyMs: 60_000 };
/**
 * Every node with outside parties does this work, each a little later than the one before, which leaves it
 * none.
 */
const DELAY_PER_RANK_MS = 1500;
/** Once the quorum is there, how long a receipt still waits for the other witnesses. */
const GRACE_MS = 1000;
const REST_MS = 1000;
const LOOK_EVERY_MS = 20;
const SEARCH_STEPS_MAX = 1000;

/** Has outside parties attest the ledger's checkpoints. No write ever waits for it. */
export class Attester {
  private readonly submitters: Submitter[];
  private readonly wake = new Subject<void>();
  /** All parties are asked for the same checkpoint, because a quorum must stand on one. */
  private target = { size: 0, chosenAt: 0 };
  /** When the pace next allows a whole burst. */
  private restedAt = 0;
  private waiting = 0;

  constructor(
    private readonly deps: AttesterDeps,
    private readonly settings: WitnessSettings,
  ) {
    const { policy, timestampUrl, authorities } = settings;
    const witnesses = (policy?.witnesses ?? []).flatMap(({ url, ...witness }) =>
      url ? new Witness(deps, { ...witness, url }) : [],
    );
    const authority =
      timestampUrl && new TimestampAuthority(deps.messenger.bus.clock, timestampUrl, authorities);
    this.submitters = [
      ...witnesses.map((party) => new Submitter(deps, party, 'witness')),
      ...(authority ? [new Submitter(deps, authority, 'authority')] : []),
    ];
  }

  /** The result stops it. */
  start(): () => void {
    const { logger, messenger } = this.deps;
    if (this.obstacle) logger.warn(this.obstacle.message);
    serveAttestations(messenger.bus, (size) => this.attest(size));
    const tasks = [
      { name: 'Choosing a checkpoint', run: () => this.chooseTarget() },
      {
        name: 'Confirming jumps of the clock',
        run: () => confirmJumps(this.deps, () => this.latestWitnessed()),
      },
      ...this.submitters.map((submitter) => ({
        name: `Asking ${submitter.party.name}`,
        wakeOn: this.wake,
        run: (signal: AbortSignal) => this.serve(submitter, signal),
      })),
    ].map((task) => supervise(backgroundTask, { ...task, logger, restMs: REST_MS }));
    return () => {
      for (const task of tasks) task.stop();
    };
  }

  async status(): Promise<AttestationStatus> {
    return {
      problem: this.obstacle?.message ?? null,
      parties: await Promise.all(this.submitters.map((submitter) => submitter.status())),
    };
  }

  /** The cosignatures on the latest checkpoint that meets the policy. */
  async latestWitnessed(): Promise<Cosigned[] | null> {
    const { quorum, witnesses = [] } = this.settings.policy ?? {};
    if (!quorum) return null;
    const isAmong = (cosigned: Cosigned[], { key }: PolicyWitness): boolean =>
      cosigned.some(({ publicKey }) => publicKey.equals(key.publicKey));
    return this.deps.ledger.attestations.latestCosigned(
      witnesses.map(({ key }) => key.publicKey),
      (cosigned) => completionOf(quorum, (witness) => (isAmong(cosigned, witness) ? 0 : null)) !== null,
    );
  }

  private get obstacle(): Refusal | null {
    return checkVersion("Recording witnesses' and authorities' answers", 2, this.deps.ledger.rulesVersion);
  }

  private async newsSize(): Promise<number> {
    const { ledger } = this.deps;
    return (await ledger.attestations.newsSize()) ?? ledger.size;
  }

  private async chooseTarget(): Promise<void> {
    if (this.obstacle) return;
    // What another node has had attested counts against the pace too.
    this.aimAt(
      Math.max(...(await Promise.all(this.submitters.map((submitter) => submitter.attestedSize())))),
    );
    if (this.restedAt - performance.now() < PACE.burst * PACE.everyMs) this.aimAt(await this.newsSize());
  }

  private aimAt(size: number): void {
    if (size <= this.target.size) return;
    const now = performance.now();
    this.target = { size, chosenAt: now };
    this.restedAt = Math.min(
      Math.max(this.restedAt, now) + PACE.everyMs,
      now + (PACE.burst + 1) * PACE.everyMs,
    );
    this.wake.next();
  }

  private async serve(submitter: Submitter, signal: AbortSignal): Promise<void> {
    const { servers, peers } = this.deps;
    const { size, chosenAt } = this.target;
    const isUrgent = this.waiting > 0;
    const ranking = servers.rankedFor(LEDGER);
    const rank = ranking.findIndex((overlay) => overlay.equals(peers.overlay));
    if (!isUrgent && performance.now() - chosenAt < (rank < 0 ? ranking.length : rank) * DELAY_PER_RANK_MS)
      return;
    if (this.obstacle || !(await submitter.isDue(size, { isUrgent }))) return;
    await submitter
      .submit(size, signal)
      .catch((error) => (error instanceof WitnessAhead ? this.aimAt(error.size) : Promise.reject(error)));
  }

  /** For a receipt, an export or an audit that waits. A size of 0 only asks whether there is an attester. */
  private async attest(wanted: number): Promise<AttestationOutcome> {
    if (this.obstacle || wanted === 0) return { quorumSize: null, problem: this.obstacle?.message ?? null };
    await this.deps.ledgerRunner.sync();
    const newsSize = await this.newsSize();
    const size = Math.min(wanted, newsSize);
    const startedAt = performance.now();
    let progress = await this.progress(size, startedAt);
    if (progress.lacking.length === 0) return { quorumSize: progress.quorumSize, problem: null };

    this.waiting++;
    try {
      if (this.target.size < size) this.aimAt(newsSize);
      for (
        let deadline = startedAt + ATTESTATION_WAIT_MS;
        !progress.isSettled && performance.now() < deadline;
      ) {
        this.wake.next();
        await delay(LOOK_EVERY_MS);
        progress = await this.progress(size, startedAt);
        if (progress.lacking.length === 0) deadline = Math.min(deadline, performance.now() + GRACE_MS);
      }
    } finally {
      this.waiting--;
    }
    const reasons = progress.lacking.map(
      ({ kind, party, failure }) =>
        `The ${kind} ${quote(party.name)}: ${failure?.refusal.message ?? `It has not answered within ${ATTESTATION_WAIT_MS / 1000} s.`}`,
    );
    return { quorumSize: progress.quorumSize, problem: reasons.slice(0, 3).join(' ').slice(0, 1000) || null };
  }

  /**
   * `lacking` are the parties that are needed and have not attested. It is settled once each has, or has just
   * failed.
   */
  private async progress(
    size: number,
    since: number,
  ): Promise<{ quorumSize: number | null; lacking: Submitter[]; isSettled: boolean }> {
    const sizes = await Promise.all(this.submitters.map((submitter) => submitter.attestedSize()));
    const { quorum } = this.settings.policy ?? {};
    const quorumSize = quorum ? await this.firstWithQuorum(quorum, size) : null;
    const hasQuorum = !quorum || quorumSize !== null;
    const behind = this.submitters.filter(
      ({ kind }, index) =>
        at(sizes, index) < (kind === 'witness' && !hasQuorum ? Math.max(size, this.target.size) : size),
    );
    return {
      quorumSize,
      lacking: behind.filter(({ kind }) => kind === 'authority' || !hasQuorum),
      isSettled: behind.every(({ failure }) => failure !== null && failure.at > since),
    };
  }

  /**
   * No checkpoint has the quorum before enough witnesses have each cosigned one, so the search can leap
   * there.
   */
  private async firstWithQuorum(quorum: Quorum, from: number): Promise<number | null> {
    const { attestations } = this.deps.ledger;
    const witnesses = this.settings.policy?.witnesses ?? [];
    for (let [size, steps] = [from, 0]; steps < SEARCH_STEPS_MAX; steps++) {
      const next = await Promise.all(witnesses.map(({ key }) => attestations.firstFrom(key.publicKey, size)));
      const bound = completionOf(quorum, (witness) => next[witnesses.indexOf(witness)]?.size ?? null);
      if (bound === null || bound === size) return bound;
      size = bound;
    }
    return null;
  }
}
