import { isRefusal } from '../base/refusal.ts';
import { ChainCheck } from '../log/chain-check.ts';
import type { EntryHeader, SignedEntry } from '../log/entry.ts';
import { isoTime, TIME_TOLERANCE_MS } from '../log/entry-time.ts';
import type { KeptMessage } from '../log/log-archive.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { writersOf } from '../projections/log-kinds.ts';
import type { LogAuditor } from './log-auditor.ts';
import type { Manifest } from './manifest.ts';

/**
 * The entries that a running cluster wrote just after the ends of its logs were read. They are not judged,
 * but they alone can excuse what one log lacks of another, and only if their writers signed them.
 */
export class LogTails {
  /** How many there are in all. */
  entries = 0;
  private readonly earliest: EntryHeader[] = [];

  /** `later` describes the logs a moment after the manifest did. An export has none. */
  constructor(
    private readonly auditor: LogAuditor,
    private readonly ledger: Ledger,
    private readonly later: Manifest | null,
  ) {}

  /** Returns how many entries follow the replayed ones. Whatever does not link up ends them. */
  async read(log: string, visit?: (entry: SignedEntry, header: EntryHeader) => void): Promise<number> {
    const { auditor } = this;
    const from = auditor.endOf(log) ?? 0;
    const to = this.later?.logs.find(({ name }) => name === log)?.messages ?? 0;
    if (to <= from) return 0;
    const chain = new ChainCheck(log, writersOf(this.ledger, log), auditor.lastApplied.get(log) ?? null);
    let count = 0;
    try {
      for await (const message of auditor.source.log(log).read(from, to)) {
        const linked = message.bytes && chain.add(message as KeptMessage);
        if (!linked) continue;
        visit?.(linked.entry, linked.header);
        if (count++ === 0) this.earliest.push(linked.header);
      }
    } catch (error) {
      if (!isRefusal(error)) throw error;
    }
    this.entries += count;
    return count;
  }

  /** A server that names too early an end would otherwise keep old entries from being judged. */
  conclude(): void {
    for (const header of this.earliest) {
      if (header.time >= this.auditor.latestTime - TIME_TOLERANCE_MS) continue;
      this.auditor.findings.add(
        { log: header.log, index: header.index },
        `The server said that the log ends here, but it has had more entries since ${isoTime(header.time)}.`,
      );
    }
  }
}
