import type { Refusal } from '../base/refusal.ts';
import type { ApiError } from './jetstream-errors.ts';

/** Why a stream took no write. */
export type WriteFailure = {
  refusal: Refusal;
  /** False if NATS was only silent or leaderless, as it is during an election. */
  isLasting: boolean;
  /** The size that the refused message would have had in the stream, or 0. */
  bytes: number;
  /** JetStream's error, if an append got one. */
  error?: ApiError;
};

/** Times are by `performance.now`. `since` is when the first of an unbroken run of failures began. */
export type RecordedFailure = WriteFailure & { since: number; latestAt: number };

/** Most elections are over by then, and the writes that waited for them succeed. */
const ELECTION_MS = 5000;

/** The writes of one node that are failing, each under the name of its stream or other destination. */
export class WriteFailures {
  private readonly byStream = new Map<string, RecordedFailure>();

  record(stream: string, failure: WriteFailure, startedAt: number): void {
    const since = this.byStream.get(stream)?.since ?? startedAt;
    this.byStream.set(stream, { ...failure, since, latestAt: performance.now() });
  }

  /** That a small message still fits does not show that there is room for the one that was refused. */
  recordSuccess(stream: string, bytes: number): void {
    const failure = this.byStream.get(stream);
    if (failure?.refusal.reason !== 'storage_full' || bytes >= failure.bytes) this.clear(stream);
  }

  clear(stream: string): void {
    this.byStream.delete(stream);
  }

  of(stream: string): RecordedFailure | undefined {
    return this.byStream.get(stream);
  }

  /** The failure to report, if any. One with a known cause comes first. */
  get problem(): Refusal | null {
    const failures = [...this.byStream.values()];
    const failure =
      failures.find(({ isLasting }) => isLasting) ??
      failures.find(({ since }) => performance.now() - since > ELECTION_MS);
    return failure?.refusal ?? null;
  }
}
