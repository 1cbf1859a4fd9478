import { type Observable, Subject } from 'rxjs';
import { isRefusal, Refusal } from '../base/refusal.ts';
import { encode } from '../codec/codec.ts';
import type { SigningKey } from '../formats/keys/identity.ts';
import { appendEntry } from './append.ts';
import { ENTRY_EVENTS_MAX, ENTRY_OVERHEAD_BYTES, sealEntry } from './entry.ts';
import type { Halts } from './halts.ts';
import { LogFollower } from './log-follower.ts';
import type { LogTree } from './log-tree.ts';
import type { Cursor, Draft, EntryContext } from './projection.ts';
import type { Replayer } from './replayer.ts';
import type { Log } from './stream-log.ts';

/** Looks at the state and names the event to record, if any. It may run again, so it changes nothing. */
export type Proposal<Event, D> = (draft: D) => Promise<Event | null> | Event | null;

/** Applies an event, and adds it to the entry. */
export type Recorder<Event> = (event: Event) => Promise<void>;
/** An upper bound on what a proposal records. */
export type Room = { events: number; bytes: number };

export type RunnerOptions = {
  key(): SigningKey;
  now(): number;
  halts: Halts;
  /** Brings the ledger up to date. The ledger's own runner has none. */
  followLedger?: () => Promise<unknown>;
  /** How many of its first messages the ledger lets the stream drop. */
  trimmed(): Promise<number>;
  /** How long a proposal may wait for its entry to be appended. */
  timeoutMs?: number;
  /** How it waits before sending an entry again. By default on the clock. */
  pause?(milliseconds: number): Promise<unknown>;
};

type Submission<Event, D> = {
  /** `record` throws `NO_ROOM` if the event has to wait for the next entry. */
  propose(draft: D, record: Recorder<Event>): Promise<unknown>;
  room: Room;
  deadline: number;
  rechecked?: boolean;
  resolve(result: unknown): void;
  reject(error: unknown): void;
};

type Judgement<Event, D> = {
  accepted: { submission: Submission<Event, D>; result: unknown }[];
  refused: { submission: Submission<Event, D>; refusal: Refusal }[];
  events: Buffer[];
  types: Set<string>;
  /** What did not fit the entry. */
  leftOver: Submission<Event, D>[];
};

const TIMEOUT_MS = 8000;
const QUEUE_MAX = 4096;
const EVENT_FRAMING_BYTES = 4;
const NO_ROOM = new Error('The entry is full');

/** Writes to a log by compare-and-append. Proposals that arrive during one append share the next. */
export class LogRunner<Event extends { type: string }, D extends Draft<Event>> {
  /** Fires for each entry that this runner appended, with the milliseconds that the append took. */
  readonly appended = new Subject<number>();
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

  get tree(): LogTree {
    return this.replayer.tree;
  }

  get advanced(): Observable<Cursor> {
    return this.replayer.advanced;
  }

  get strays(): Observable<string> {
    return this.follower.strays;
  }

  /** Why this node cannot apply the log's entries, until a `sync` succeeds. */
  get storeFailure(): Refusal | null {
    return this.follower.storeFailure;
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
    return this.submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
      const event = await propose(draft);
      if (event) await record(event);
      return event;
    });
  }

  /**
   * For events that must share an entry. The proposal may run again, and throws nothing once it has recorded.
   */
  submitMany<T>(room: Room, propose: (draft: D, record: Recorder<Event>) => Promise<T>): Promise<T> {
    if (this.queue.length >= QUEUE_MAX) {
      return Promise.reject(
        new Refusal('overloaded', `Too many writes wait for log ${this.log.name}. Try again shortly.`),
      );
    }
    return new Promise((resolve, reject) => {
      const deadline = performance.now() + (this.options.timeoutMs ?? TIMEOUT_MS);
      this.queue.push({ propose, room, deadline, resolve: (result) => resolve(result as T), reject });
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
    const { accepted, refused, events, types, leftOver } = await this.judge(open.draft, context, group);
    // These refusals may rest on events that are never appended.
    const unsettled = [...refused.map(({ submission }) => submission), ...leftOver];
    if (events.length > 0) {
      const stateRoot = await open.draft.finish();
      const entry = sealEntry({ ...this.replayer.nextLink, ...context, stateRoot }, events, key);

      const deadline = Math.min(...accepted.map(({ submission }) => submission.deadline));
      const isLate = (): boolean => this.closing.signal.aborted || performance.now() > deadline;
      try {
        const start = performance.now();
        const isAppended = await appendEntry(
          this.follower,
          { entry, open, types: [...types] },
          { isLate, pause: this.options.pause },
        );
        if (!isAppended) return [...accepted.map(({ submission }) => submission), ...unsettled];
        this.appended.next(performance.now() - start);
      } catch (error) {
        for (const { submission } of accepted) submission.reject(error);
        return unsettled;
      }
    }
    for (const { submission, result } of accepted) submission.resolve(result);
    return [...(await this.refuseUnlessStale(refused, context)), ...leftOver];
  }

  private nextContext(key: SigningKey): EntryContext {
    this.closing.signal.throwIfAborted();
    const halt = this.options.halts.first;
    if (halt) throw halt;
    const { size: index, time } = this.cursor;
    const ledgerIndex = Math.max(0, this.replayer.ledger.size - 1);
    if (!this.replayer.projection.mayWrite(key.address, ledgerIndex)) {
      throw new Refusal('unavailable', 'This node is no longer a member of the cluster. Use another node.');
    }
    return {
      index,
      time: Math.max(time, this.replayer.ledger.time, this.options.now()),
      ledgerIndex,
      signer: key.address,
    };
  }

  private async judge(
    draft: D,
    context: EntryContext,
    group: Submission<Event, D>[],
  ): Promise<Judgement<Event, D>> {
    const judgement: Judgement<Event, D> = {
      accepted: [],
      refused: [],
      events: [],
      types: new Set(),
      leftOver: [],
    };
    const { accepted, refused, events, types } = judgement;
    const { projection } = this.replayer;
    let room = this.log.entryBytesMax - ENTRY_OVERHEAD_BYTES;
    const record: Recorder<Event> = async (event) => {
      this.replayer.requireInForce(event, context);
      const encoded = encode(projection.codec, event);
      const size = encoded.length + EVENT_FRAMING_BYTES;
      if (size > room)
        throw events.length > 0
          ? NO_ROOM
          : new Refusal('too_large', `An event of ${size} bytes does not fit a log entry.`);
      await draft.apply(event);
      events.push(encoded);
      for (const type of projection.typesOf?.(event) ?? [event.type]) types.add(type);
      room -= size;
    };
    for (const [index, submission] of group.entries()) {
      if (performance.now() > submission.deadline) {
        submission.reject(
          new Refusal('unavailable', `Log ${this.log.name} is not taking writes in time. Try again.`),
        );
        continue;
      }
      try {
        const fits =
          submission.room.bytes <= room && events.length + submission.room.events <= ENTRY_EVENTS_MAX;
        if (!fits && events.length > 0) throw NO_ROOM;
        accepted.push({ submission, result: await submission.propose(draft, record) });
      } catch (error) {
        if (error === NO_ROOM) return { ...judgement, leftOver: group.slice(index) };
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
    let failure: unknown;
    if (refused.some(({ submission }) => !submission.rechecked)) {
      const outcomes = await Promise.allSettled([this.follower.catchUp(), this.options.followLedger?.()]);
      failure = outcomes.find((outcome) => outcome.status === 'rejected')?.reason;
    }
    const isStale = this.cursor.size > judgedAt.index || this.replayer.ledger.size - 1 > judgedAt.ledgerIndex;
    return refused.flatMap(({ submission, refusal }) => {
      if (isStale && !failure && !submission.rechecked) return { ...submission, rechecked: true };
      // A node that cannot read the log cannot tell whether its "no" still holds.
      submission.reject(failure ?? refusal);
      return [];
    });
  }
}
