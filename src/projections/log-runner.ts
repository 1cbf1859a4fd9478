import { type Observable, Subject } from 'rxjs';
import { typesOf } from '../events/catalogue.ts';
import { encode } from '../events/codec.ts';
import { ENTRY_EVENTS_MAX, ENTRY_OVERHEAD_BYTES, sealEntry } from '../events/entry.ts';
import type { Log } from '../events/log.ts';
import type { SigningKey } from '../formats/identity.ts';
import { isRefusal, Refusal } from '../refusal.ts';
import type { EntryContext } from '../rules/state.ts';
import { landEntry } from './landing.ts';
import { type Halts, LogFollower } from './log-follower.ts';
import type { Cursor, Draft } from './projection.ts';
import type { Replayer } from './replayer.ts';

/** Looks at the state and names the event to record, if any. It may run again, so it changes nothing. */
export type Proposal<Event, D> = (draft: D) => Promise<Event | null> | Event | null;

export type RunnerOptions = {
  key(): SigningKey;
  now(): number;
  halts: Halts;
  /** Brings the ledger up to date. The ledger's own runner has none. */
  followLedger?: () => Promise<unknown>;
  /** How long a proposal may wait for its entry to land. */
  patienceMs?: number;
};

type Submission<Event, D> = {
  propose: Proposal<Event, D>;
  deadline: number;
  rechecked?: boolean;
  resolve(event: Event | null): void;
  reject(error: unknown): void;
};

type Judgement<Event, D> = {
  accepted: { submission: Submission<Event, D>; event: Event | null }[];
  refused: { submission: Submission<Event, D>; refusal: Refusal }[];
  events: Buffer[];
  /** What did not fit the entry. */
  leftOver: Submission<Event, D>[];
};

const PATIENCE_MS = 8000;
const QUEUE_MAX = 4096;
const EVENT_FRAMING_BYTES = 4;

/** Writes to a log by compare-and-append. Proposals that arrive during one append share the next. */
export class LogRunner<Event extends { type: string }, D extends Draft<Event>> {
  /** Fires for each entry that this runner appended. */
  readonly appended = new Subject<void>();
  private readonly follower: LogFollower<Event, D>;
  private readonly queue: Submission<Event, D>[] = [];
  private turn: Promise<unknown> = Promise.resolve();
  private queuedSync: Promise<void> | null = null;
  private commitQueued = false;
  private readonly closing = new AbortController();

  constructor(
    readonly log: Log,
    private readonly replayer: Replayer<Event, D>,
    private readonly options: RunnerOptions,
  ) {
    this.follower = new LogFollower(log, replayer, { ...options, signal: this.closing.signal });
  }

  get cursor(): Cursor {
    return this.replayer.cursor;
  }

  get advanced(): Observable<Cursor> {
    return this.replayer.advanced;
  }

  get strays(): Observable<string> {
    return this.follower.strays;
  }

  /** Resolves once everything that was in the log at the time of the call has been applied. */
  sync(): Promise<void> {
    this.queuedSync ??= this.inTurn(() => {
      this.queuedSync = null;
      return this.follower.catchUp();
    });
    return this.queuedSync;
  }

  /** Resolves with the event once it is durable and applied, or rejects with the rules' refusal. */
  submit<Proposed extends Event>(propose: Proposal<Proposed, D>): Promise<Proposed | null> {
    if (this.queue.length >= QUEUE_MAX) {
      return Promise.reject(
        new Refusal('overloaded', `Too many writes wait for log ${this.log.name}. Try again shortly.`),
      );
    }
    return new Promise((resolve, reject) => {
      const deadline = performance.now() + (this.options.patienceMs ?? PATIENCE_MS);
      this.queue.push({ propose, deadline, resolve: (event) => resolve(event as Proposed | null), reject });
      this.queueCommit();
    });
  }

  /** Finishes the step under way and refuses the rest. */
  async close(): Promise<void> {
    this.closing.abort(
      new Refusal('unavailable', 'The node is stopping. Try another, or wait for it to restart.'),
    );
    await this.turn;
  }

  /** Runs work while no entry is being applied. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => {});
    return result;
  }

  private queueCommit(): void {
    if (this.commitQueued || this.queue.length === 0) return;
    this.commitQueued = true;
    void this.inTurn(async () => {
      const group = this.queue.splice(0, ENTRY_EVENTS_MAX);
      try {
        this.queue.unshift(...(await this.commitGroup(group)));
      } catch (error) {
        for (const submission of group) submission.reject(error);
      }
      this.commitQueued = false;
      this.queueCommit();
    });
  }

  /** Returns the submissions that need another round. */
  private async commitGroup(group: Submission<Event, D>[]): Promise<Submission<Event, D>[]> {
    const key = this.options.key();
    const context = this.nextContext(key);
    const open = this.replayer.begin(context);
    const { accepted, refused, events, leftOver } = await this.judge(open.draft, group);
    // These refusals may rest on events that never land.
    const unsettled = [...refused.map(({ submission }) => submission), ...leftOver];
    if (events.length > 0) {
      const stateRoot = await open.draft.finish();
      const entry = sealEntry({ ...this.replayer.nextLink, ...context, stateRoot }, events, key);
      const types = accepted.flatMap(({ event }) => (event ? typesOf(event) : []));
      const deadline = Math.min(...accepted.map(({ submission }) => submission.deadline));
      const isLate = (): boolean => this.closing.signal.aborted || performance.now() > deadline;
      try {
        const landed = await landEntry(this.follower, { entry, open, types }, isLate);
        if (!landed) return [...accepted.map(({ submission }) => submission), ...unsettled];
        this.appended.next();
      } catch (error) {
        for (const { submission } of accepted) submission.reject(error);
        return unsettled;
      }
    }
    for (const { submission, event } of accepted) submission.resolve(event);
    return [...(await this.refuseUnlessStale(refused, context)), ...leftOver];
  }

  private nextContext(key: SigningKey): EntryContext {
    this.closing.signal.throwIfAborted();
    const [halt] = this.options.halts.values();
    if (halt) throw halt;
    const { size: index, time } = this.cursor;
    const ledgerIndex = Math.max(0, this.replayer.ledger.size - 1);
    if (!this.replayer.projection.mayWrite(key.address, ledgerIndex)) {
      throw new Refusal('unavailable', 'This node is no longer a member of the cluster. Use another node.');
    }
    return { index, time: Math.max(time, this.options.now()), ledgerIndex, signer: key.address };
  }

  private async judge(draft: D, group: Submission<Event, D>[]): Promise<Judgement<Event, D>> {
    const judgement: Judgement<Event, D> = { accepted: [], refused: [], events: [], leftOver: [] };
    const { accepted, refused, events } = judgement;
    let room = this.log.entryBytesMax - ENTRY_OVERHEAD_BYTES;
    for (const [index, submission] of group.entries()) {
      if (performance.now() > submission.deadline) {
        submission.reject(
          new Refusal('unavailable', `Log ${this.log.name} is not taking writes in time. Try again.`),
        );
        continue;
      }
      try {
        const event = await submission.propose(draft);
        if (event) {
          const encoded = encode(this.replayer.projection.codec, event);
          const size = encoded.length + EVENT_FRAMING_BYTES;
          if (size > room && events.length > 0) return { ...judgement, leftOver: group.slice(index) };
          if (size > room)
            throw new Refusal('too_large', `An event of ${size} bytes does not fit a log entry.`);
          await draft.apply(event);
          events.push(encoded);
          room -= size;
        }
        accepted.push({ submission, event });
      } catch (error) {
        if (!isRefusal(error)) throw error;
        refused.push({ submission, refusal: error });
      }
    }
    return judgement;
  }

  /** No append proves that a refusal was judged on the latest state, so a stale one gets a second round. */
  private async refuseUnlessStale(
    refused: Judgement<Event, D>['refused'],
    judgedAt: EntryContext,
  ): Promise<Submission<Event, D>[]> {
    if (refused.some(({ submission }) => !submission.rechecked)) {
      await Promise.allSettled([this.follower.catchUp(), this.options.followLedger?.()]);
    }
    const isStale = this.cursor.size > judgedAt.index || this.replayer.ledger.size - 1 > judgedAt.ledgerIndex;
    return refused.flatMap(({ submission, refusal }) => {
      if (isStale && !submission.rechecked) return { ...submission, rechecked: true };
      submission.reject(refusal);
      return [];
    });
  }
}
