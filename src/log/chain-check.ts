import { ZERO_HASH } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import { hasSignedEvents } from './blanks.ts';
import type { EntryHeader, SignedEntry } from './entry.ts';
import { headerOf, openEntry } from './entry.ts';
import type { KeptMessage } from './log-archive.ts';
import type { Projection } from './projection.ts';
import { logHalted } from './stream-log.ts';

export type Writers = Pick<Projection<unknown>, 'mayWrite' | 'mayBlank'>;

/** Checks a log's signatures and links, for a node that keeps its entries without following it. */
export class ChainCheck {
  /** How many messages are vouched for. A stray counts only once an entry links up past it. */
  verified = 0;
  private last: { index: number; hash: Buffer; ledgerIndex: number } = {
    index: -1,
    hash: ZERO_HASH,
    ledgerIndex: 0,
  };

  /** `last` is the entry to go on from. */
  constructor(
    private readonly log: string,
    private readonly writers: Writers,
    last: KeptMessage | null,
  ) {
    if (!last) return;
    const entry = openEntry(last.bytes);
    this.last = { ...headerOf(entry), hash: entry.hash };
    this.verified = last.position + 1;
  }

  /** Returns the entry, or null for a stray. It throws if a member's entry does not link up. */
  add({ position, bytes }: KeptMessage): { entry: SignedEntry; header: EntryHeader } | null {
    const entry = attempt(() => openEntry(bytes));
    const header = entry instanceof Refusal ? entry : attempt(() => headerOf(entry));
    if (entry instanceof Refusal || header instanceof Refusal) return null;
    if (
      !this.writers.mayWrite(entry.signer, Math.max(header.ledgerIndex, this.last.ledgerIndex)) ||
      !hasSignedEvents(entry, header, this.writers.mayBlank)
    )
      return null;
    if (
      header.log !== this.log ||
      header.index !== this.last.index + 1 ||
      !header.previous.equals(this.last.hash)
    ) {
      throw logHalted(this.log, `is broken at index ${this.last.index + 1}.`);
    }
    this.last = { ...header, hash: entry.hash };
    this.verified = position + 1;
    return { entry, header };
  }
}
