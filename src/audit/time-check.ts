import type { EntryHeader } from '../log/entry.ts';
import { FINDINGS_MAX, type Findings } from './findings.ts';

const TOLERANCE_MS = 60_000;

type Dated = { header: EntryHeader; receivedAt: number };

/**
 * Holds the entries' times against the NATS server's. The two differ for an honest member while the
 * server's clock is wrong, or has just been put right. So an entry that is ahead of the server is a
 * finding only if it ends a batch, or if no clock has shown its time.
 */
export class TimeCheck {
  /** How many entries were dated ahead of the server's clock when it took them. */
  ahead = 0;
  private latestReceipt = 0;
  /** The longest that the server's clock was seen to go back. */
  private stepBackMs = 0;
  private readonly lastOfLog = new Map<string, { receivedAt: number; leadMs: number }>();
  /** Entries from the future with which a log got further ahead. */
  private readonly suspects: Dated[] = [];

  constructor(
    private readonly findings: Findings,
    private readonly now: () => number = Date.now,
  ) {}

  note(header: EntryHeader, receivedAt: number, events: readonly unknown[]): void {
    const leadMs = header.time - receivedAt;
    const last = this.lastOfLog.get(header.log) ?? { receivedAt: 0, leadMs: 0 };
    this.latestReceipt = Math.max(this.latestReceipt, receivedAt);
    if (receivedAt < last.receivedAt - TOLERANCE_MS) this.stepBackMs = Math.max(this.stepBackMs, leadMs);
    const isSuspect = leadMs > last.leadMs + TOLERANCE_MS && header.time > this.now() + TOLERANCE_MS;
    // The lead to beat stays that of the last suspect, so that small steps add up.
    const toBeat = isSuspect ? leadMs : Math.max(0, Math.min(leadMs, last.leadMs));
    this.lastOfLog.set(header.log, { receivedAt, leadMs: toBeat });
    if (leadMs <= TOLERANCE_MS) return;
    this.ahead++;
    // An honest member expires nothing while it doubts the clock.
    if (events.some((event) => (event as { type?: string }).type === 'BatchExpired'))
      this.report({ header, receivedAt });
    else if (isSuspect && this.suspects.length < FINDINGS_MAX) this.suspects.push({ header, receivedAt });
  }

  /** Call it once every log has been read. */
  conclude(): void {
    let shown = this.latestReceipt;
    for (const suspect of this.suspects.sort((one, other) => one.receivedAt - other.receivedAt)) {
      const { time } = suspect.header;
      if (time > Math.max(shown, suspect.receivedAt + this.stepBackMs) + TOLERANCE_MS) this.report(suspect);
      // Later entries may not go back behind this one, so their signers are not to blame.
      shown = Math.max(shown, time);
    }
  }

  private report({ header, receivedAt }: Dated): void {
    const seconds = Math.round((header.time - receivedAt) / 1000);
    this.findings.add(header, `Its time is ${seconds} s ahead of the NATS server's.`);
  }
}
