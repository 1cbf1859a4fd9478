import type { Logger } from 'pino';
import { asValue, quote, Refusal } from '../../base/refusal.ts';
import type { LedgerRunner } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { attestedSizeOf } from '../../rules/ledger/attestations.ts';
import type { OutsideParty } from './outside-party.ts';
import { badAnswer, Fork } from './outside-party.ts';

export type SubmitterDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
};

/**
 * `attestedSize` is the size of the latest checkpoint on record. `answerMs` is how long it last took, or is
 * taking.
 */
export type PartyStatus = {
  name: string;
  kind: 'witness' | 'authority';
  attestedSize: number;
  answerMs: number | null;
  /** False until it has given this node, or another, a good answer since this one started. */
  answered: boolean;
  problem: string | null;
  /** What speaks against it although it answers. */
  caveat: string | null;
  fork: boolean;
};

const RETRY_MS_MAX = 60_000;
/** Receipts hurry a retry, but not to more than one a second. */
const RETRY_MS_MIN = 1000;

/** Takes checkpoints to one outside party, and records its answers. It shares no waiting with any other. */
export class Submitter {
  failure: { refusal: Refusal; at: number } | null = null;
  private failures = 0;
  private hasAnswered = false;
  /** What the ledger had on record for it at the last look. */
  private sizeOnRecord: number | null = null;
  private answerMs: number | null = null;
  private askedAt: number | null = null;

  constructor(
    private readonly deps: SubmitterDeps,
    readonly party: OutsideParty,
    readonly kind: PartyStatus['kind'],
  ) {}

  attestedSize(): Promise<number> {
    return attestedSizeOf(this.deps.ledger, this.party.id);
  }

  async status(): Promise<PartyStatus> {
    const waitingMs = this.askedAt === null ? null : Math.round(performance.now() - this.askedAt);
    return {
      name: this.party.name,
      kind: this.kind,
      attestedSize: await this.attestedSize(),
      answerMs: waitingMs === null ? this.answerMs : Math.max(waitingMs, this.answerMs ?? 0),
      answered: this.hasAnswered,
      problem: this.failure?.refusal.message ?? null,
      caveat: this.party.caveat ?? null,
      fork: this.failure?.refusal instanceof Fork,
    };
  }

  /**
   * Whether the party is to be asked, and has had its rest after a failure. It is asked once after a start even
   * with nothing new, because the ledger may have been restored to an earlier point.
   */
  async isDue(size: number, { isUrgent }: { isUrgent: boolean }): Promise<boolean> {
    const recorded = await this.attestedSize();
    // Another node has got through to it.
    if (recorded > (this.sizeOnRecord ?? recorded)) this.succeed();
    this.sizeOnRecord = recorded;
    if (size === 0 || size < recorded || (size === recorded && this.hasAnswered && !this.failure))
      return false;
    const restMs = isUrgent ? RETRY_MS_MIN : Math.min(RETRY_MS_MAX, RETRY_MS_MIN * 2 ** (this.failures - 1));
    return !this.failure || performance.now() - this.failure.at >= restMs;
  }

  /** A refusal is kept for `status`, and not thrown. */
  async submit(size: number, signal: AbortSignal): Promise<void> {
    const { ledger, ledgerRunner, messenger } = this.deps;
    const checkpoint = { genesis: ledger.genesis, size, root: await ledgerRunner.tree.root(size) };
    const askedAt = performance.now();
    this.askedAt = askedAt;
    const event = await this.party
      .attest(checkpoint, signal)
      .catch(asValue)
      .finally(() => {
        [this.askedAt, this.answerMs] = [null, Math.round(performance.now() - askedAt)];
      });
    if (signal.aborted) return;
    if (event instanceof Refusal) return this.fail(event);
    if (size <= (await this.attestedSize())) return this.succeed();
    const refusal = await messenger.ask(VALIDATOR.observe, { event }).then(() => null, asValue);
    await ledgerRunner.sync();
    if (refusal && size > (await this.attestedSize()))
      return this.fail(badAnswer(`the ledger refused it. ${refusal.message.replace(/\.$/, '')}`));
    this.succeed();
  }

  private succeed(): void {
    if (this.failure)
      this.deps.logger.info(`The ${this.kind} ${quote(this.party.name)} attests checkpoints again.`);
    [this.failure, this.failures, this.hasAnswered] = [null, 0, true];
  }

  /** A fork stays reported until the witness cosigns again, whatever else goes wrong meanwhile. */
  private fail(refusal: Refusal): void {
    const before = this.failure?.refusal;
    const isFork = refusal instanceof Fork;
    if (!before || (isFork && !(before instanceof Fork)))
      this.deps.logger[isFork ? 'error' : 'warn'](
        `The ${this.kind} ${quote(this.party.name)} attests no checkpoints. ${refusal.message}`,
      );
    this.failures++;
    this.failure = { refusal: before instanceof Fork && !isFork ? before : refusal, at: performance.now() };
  }
}
