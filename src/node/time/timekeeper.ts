import type { Logger } from 'pino';
import { collect } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import { type ServerClock, STEP_MS_MAX } from '../../bus/clock.ts';
import type { AnyRunner, LedgerRunner } from '../../cluster/logs.ts';
import { proposeAs } from '../../cluster/proposals.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { correctsStart, isOnRecord, isPlausibleGap } from '../../rules/ledger/time.ts';
import type { Renewal } from '../batches/renewal.ts';
import { describeJump, type HeldJump } from './held-jump.ts';
import { timeOfPeers } from './peer-clocks.ts';
import { proposeJump } from './retention-times.ts';

export type TimekeeperInput = {
  bus: Bus;
  logger: Logger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  wallet: SigningKey;
  renewal: Renewal | null;
  /** Whether any version's or message's retention ends after the one time, and by the other. */
  endsRetention(after: number, by: number): Promise<boolean>;
};

/** Servers whose clocks differ answer in turns, and would otherwise fill the log. */
const REPORT_EVERY_MS_MIN = 60_000;

/** Decides which jumps of the NATS server's clock the ledger's time follows, and reports the others. */
export class Timekeeper {
  private readonly clock: ServerClock;
  private start = { gapMs: 0, at: 0 };
  /** A start writes a few entries of its own, which take the time on record if there is no other. */
  private isServing = false;
  private renewals = 0;
  private report = { isOpen: false, at: Number.NEGATIVE_INFINITY };

  constructor(private readonly input: TimekeeperInput) {
    this.clock = input.bus.clock;
  }

  get heldJump(): HeldJump | null {
    const { jumpMs, isSuspended } = this.clock;
    if (jumpMs === null) return null;
    return {
      jumpMs,
      since: isSuspended ? 'start' : 'running',
      ledgerTime: new Date(this.clock.now()).toISOString(),
      serverTime: new Date(this.clock.reported()).toISOString(),
    };
  }

  /** Why no write can be dated, if none can. */
  get obstacle(): Refusal | null {
    const jump = this.clock.isSuspended ? this.heldJump : null;
    return jump && new Refusal('unavailable', describeJump(jump));
  }

  /** Call it once the ledger has been read. A member that kept running knows best how much time has passed. */
  async begin(): Promise<void> {
    this.clock.suspend();
    const time = await timeOfPeers(this.input.bus);
    if (time !== null) this.clock.resumeAt(time);
    await this.follow(this.input.ledgerRunner);
  }

  /** Counts this log's times as on record, from now on. */
  async follow({ cursor, advanced }: AnyRunner): Promise<void> {
    this.clock.record(cursor.time);
    advanced.subscribe(({ time }) => this.clock.record(time));
    // If this cannot be settled now, the jump stays held back and is reviewed again.
    await this.review().catch(asValue);
  }

  /** The start is over. From now on, nothing is written while there is no time for it. */
  serve(): void {
    this.isServing = true;
  }

  entryTime(): number {
    const obstacle = this.isServing && this.renewals === 0 ? this.obstacle : null;
    if (obstacle) throw obstacle;
    return this.clock.now();
  }

  /** Takes the jump that is held back, if that needs nobody's say. */
  async review(): Promise<void> {
    const { clock } = this;
    const { jumpMs, isSuspended } = clock;
    if (jumpMs === null) return;
    const time = clock.reported();
    const gapMs = time - clock.recorded;
    // A clock that is behind the record is known to be wrong, so it is no measure for the new time.
    if (isSuspended || (clock.isBehind && jumpMs > 0)) {
      if (!(await this.isPlausible(time)) || !(await this.take(time, { isJump: false }))) return;
      if (isSuspended) this.start = { gapMs, at: performance.now() };
    } else if (isOnRecord(jumpMs, gapMs)) {
      clock.accept();
    } else if (
      correctsStart(jumpMs, { ...this.start, agoMs: performance.now() - this.start.at }, STEP_MS_MAX)
    ) {
      this.start.gapMs += jumpMs;
      clock.accept();
    }
  }

  /** Logs that a jump is held back, and that it no longer is. */
  announce(): void {
    const { heldJump, report } = this;
    if (heldJump && !report.isOpen && performance.now() - report.at >= REPORT_EVERY_MS_MIN) {
      this.input.logger.error(describeJump(heldJump));
      this.report = { isOpen: true, at: performance.now() };
    } else if (!heldJump && report.isOpen) {
      this.input.logger.info("The ledger's time follows the NATS server's clock again.");
      report.isOpen = false;
    }
  }

  /** Takes the jump that is held back, on the operator's word, and returns it. */
  async accept(): Promise<HeldJump | null> {
    const { ledgerRunner, wallet, logger } = this.input;
    // This reads the server's clock anew, which may have been put right since the last reading.
    await ledgerRunner.sync();
    const jump = this.heldJump;
    if (!jump) return null;
    if (!(await this.take(this.clock.reported(), { isJump: true }))) {
      const problem = "The NATS server's clock has jumped again just now, so nothing was accepted.";
      throw new Refusal('unavailable', `${problem} See "skep doctor".`);
    }
    logger.warn(`The jump of the clock from ${jump.ledgerTime} to ${jump.serverTime} was accepted.`);
    // An entry under the new time makes that last: later starts and the other members go by the ledger.
    await ledgerRunner.submit((draft) =>
      proposeAs(wallet, draft, { type: 'Touch', account: wallet.address }),
    );
    return jump;
  }

  /** False if the server's clock no longer shows the time that was judged. */
  private async take(time: number, { isJump }: { isJump: boolean }): Promise<boolean> {
    const startedAt = performance.now();
    const holds = (): boolean =>
      Math.abs(this.clock.reported() - time) <= performance.now() - startedAt + STEP_MS_MAX;
    // Both happen under the earlier time: a batch can be topped up only before it is due, and no entry may see
    // the new time without the jump that lengthens the locks.
    this.renewals++;
    try {
      await this.input.renewal?.round(time);
      if (isJump && holds()) await this.input.ledgerRunner.submit((draft) => proposeJump(draft, time));
    } finally {
      this.renewals--;
    }
    if (!holds()) return false;
    this.clock.accept();
    return true;
  }

  private async isPlausible(time: number): Promise<boolean> {
    const { ledger, ledgerRunner } = this.input;
    const gapMs = time - this.clock.recorded;
    if (isPlausibleGap(gapMs, { endsAnything: true })) return true;
    if (isPlausibleGap(gapMs, { endsAnything: false }))
      return (
        (await ledger.dueBatchIds(time, 1)).length === 0 &&
        !(await this.input.endsRetention(this.clock.recorded, time))
      );
    if (gapMs > 0) return false;
    // A ledger that is dated far ahead, and was last written under this clock, shows no new jump.
    const { headPosition } = ledgerRunner.cursor;
    const [head] = await collect(ledgerRunner.log.read(headPosition, headPosition + 1));
    return head !== undefined && isPlausibleGap(time - head.receivedAt, { endsAnything: false });
  }
}
