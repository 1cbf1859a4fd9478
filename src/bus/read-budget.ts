import { Refusal } from '../base/refusal.ts';

/** What a request that reads much must say about its reply. */
export type Read = {
  /** An upper bound on the reply's size. */
  bytes: number;
  /** The longest chain of further reads that the answer may wait for. The server's own answers have none. */
  depth: number;
};

type Claim = Read & { subject: string };

/** A quarter of the server's default `max_pending`. The rest is for requests and notices from others. */
export const READ_BUDGET_BYTES = 16 * 2 ** 20;
/** So that a peer that has stopped answering cannot hold all of the budget. */
const SUBJECT_SHARE = 3 / 4;
const WAIT_MS_MAX = 30_000;

/**
 * Bounds the bytes of the replies that one connection waits for. NATS cuts off a client for which more
 * than `max_pending` bytes have piled up, and that happens whenever replies come faster than it reads.
 */
export class ReadBudget {
  private readonly granted = new Set<Claim>();
  /** In order of arrival, each with the function that lets it go on. */
  private readonly waiting = new Map<Claim, () => void>();
  private readonly bytesBySubject = new Map<string, number>();
  private readonly countByDepth: number[] = [];
  private bytes = 0;

  constructor(private readonly bytesMax = READ_BUDGET_BYTES) {}

  /** Waits for room, and resolves with the function that gives it back. */
  reserve(subject: string, read: Read): Promise<() => void> {
    const claim = { ...read, subject };
    return new Promise((resolve, reject) => {
      let deadline: NodeJS.Timeout | undefined;
      this.waiting.set(claim, () => {
        clearTimeout(deadline);
        resolve(() => this.release(claim));
      });
      this.grant();
      if (!this.waiting.has(claim)) return;
      deadline = setTimeout(() => {
        this.waiting.delete(claim);
        reject(new Refusal('overloaded', 'Too many reads wait for NATS. Try again shortly.'));
        this.grant();
      }, WAIT_MS_MAX);
    });
  }

  private release(claim: Claim): void {
    if (!this.granted.delete(claim)) return;
    this.count(claim, -1);
    this.grant();
  }

  /**
   * Each depth may always have one read under way. Otherwise reads could use up the budget while their
   * answers wait, here or on another node, for reads of a lesser depth.
   */
  private grant(): void {
    let isUsedUp = false;
    for (const [claim, proceed] of this.waiting) {
      if (this.countByDepth[claim.depth]) {
        const ofSubject = this.bytesBySubject.get(claim.subject);
        if (ofSubject && ofSubject + claim.bytes > this.bytesMax * SUBJECT_SHARE) continue;
        // Small reads do not overtake a large one, which might never get its turn.
        isUsedUp ||= this.bytes + claim.bytes > this.bytesMax;
        if (isUsedUp) continue;
      }
      this.waiting.delete(claim);
      this.granted.add(claim);
      this.count(claim, 1);
      proceed();
    }
  }

  private count({ subject, bytes, depth }: Claim, sign: 1 | -1): void {
    this.bytes += sign * bytes;
    this.countByDepth[depth] = (this.countByDepth[depth] ?? 0) + sign;
    const ofSubject = (this.bytesBySubject.get(subject) ?? 0) + sign * bytes;
    if (ofSubject > 0) this.bytesBySubject.set(subject, ofSubject);
    else this.bytesBySubject.delete(subject);
  }
}
