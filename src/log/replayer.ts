import { Subject } from 'rxjs';
import { hex0x, ZERO_HASH } from '../base/bytes.ts';
import { attempt, isRefusal, messageOf, orThrow } from '../base/refusal.ts';
import { encode } from '../codec/codec.ts';
import { appendLeaf } from '../formats/transparency/merkle.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf, readRow } from '../storage/keys.ts';
import { RowDraft } from '../storage/row-draft.ts';
import { hasSignedEvents } from './blanks.ts';
import { type EntryHeader, eventsOf, headerOf, openEntry, type SignedEntry } from './entry.ts';
import { backdating } from './entry-time.ts';
import { LogTree, treeRows } from './log-tree.ts';
import { LEDGER } from './names.ts';
import type { EntryContext } from './projection.ts';
import {
  type Cursor,
  cursorRecord,
  type Draft,
  type LedgerHead,
  LOG_SPACES,
  type Projection,
} from './projection.ts';
import type { LogMessage } from './stream-log.ts';
import { checkVersion } from './versions.ts';

/** What a message turned out to be. A stray is skipped. Nothing can follow a broken entry. */
export type Verdict<Event> =
  | { kind: 'applied'; header: EntryHeader; hash: Buffer; events: Event[] }
  | { kind: 'stray' | 'broken'; problem: string; signer?: Buffer | undefined };

export type OpenDraft<D> = { draft: D; rows: RowDraft };

const START: Cursor = {
  position: 0,
  size: 0,
  first: ZERO_HASH,
  head: ZERO_HASH,
  headPosition: 0,
  time: 0,
  ledgerIndex: 0,
  frontier: [],
};

/** Verifies a log's messages in order and folds them into a projection. One caller at a time. */
export class Replayer<Event extends { type: string }, D extends Draft<Event> = Draft<Event>> {
  /** Fires after each entry, appended here or read from the log. */
  readonly advanced = new Subject<Cursor>();

  readonly tree: LogTree;

  private constructor(
    private readonly store: KeyValueStore,
    readonly projection: Projection<Event, D>,
    readonly ledger: LedgerHead,
    public cursor: Cursor,
  ) {
    this.tree = new LogTree(store, projection.log);
  }

  static async open<Event extends { type: string }, D extends Draft<Event>>(
    store: KeyValueStore,
    projection: Projection<Event, D>,
    ledger: LedgerHead,
  ): Promise<Replayer<Event, D>> {
    const cursor = await readRow(store, cursorKey(projection.log), cursorRecord);
    return new Replayer(store, projection, ledger, cursor ?? START);
  }

  /** `followLedger` is called when an entry was judged further on than the ledger has been read. */
  async accept({ bytes }: LogMessage, followLedger?: () => Promise<unknown>): Promise<Verdict<Event>> {
    if (!bytes) return { kind: 'broken', problem: 'The entry has vanished from its stream.' };
    let entry: SignedEntry;
    try {
      entry = openEntry(bytes);
    } catch (error) {
      return this.skip(`The message is no signed entry. ${messageOf(error)}`);
    }
    const header = attempt(() => headerOf(entry));
    const claimed = header instanceof Error ? this.cursor.ledgerIndex : header.ledgerIndex;
    if (claimed >= this.ledger.size) await followLedger?.();

    // Never earlier than the last entry was judged, or a removed member could write from the past.
    if (!this.projection.mayWrite(entry.signer, Math.max(claimed, this.cursor.ledgerIndex))) {
      return this.skip(
        `The message is signed by ${hex0x(entry.signer)}, who may not write to this log.`,
        entry.signer,
      );
    }
    if (header instanceof Error) return broken(entry, header.message);
    if (!(await this.isWhole(entry, header, followLedger))) {
      return this.skip(`The events are not those that ${hex0x(entry.signer)} signed.`, entry.signer);
    }
    const fault = this.chainFault(entry, header) ?? (await this.timeFault(header));
    return fault ? broken(entry, fault) : this.apply(entry, header);
  }

  begin(entry: EntryContext): OpenDraft<D> {
    const rows = new RowDraft(this.store);
    return { rows, draft: this.projection.begin(rows, entry) };
  }

  /** Throws for an event that came with later rules than those that judge its entry. */
  requireInForce(event: Event, { ledgerIndex }: EntryContext): void {
    const since = this.projection.codec.versionOf(event);
    if (since > 1) orThrow(checkVersion(event.type, since, this.ledger.rulesVersionAt(ledgerIndex)));
  }

  /** Writes a finished draft, whose entry stands in the log at the cursor's position. */
  async commit({ draft, rows }: OpenDraft<D>, header: EntryHeader, hash: Buffer): Promise<void> {
    const { time, ledgerIndex } = header;
    const { position, size, first } = this.cursor;
    const { frontier, nodes } = appendLeaf(this.cursor.frontier, size, hash);
    for (const { key, value } of treeRows(this.projection.log, nodes, position)) rows.set(key, value);
    const next: Cursor = {
      frontier,
      position: position + 1,
      size: size + 1,
      first: size === 0 ? hash : first,
      head: hash,
      headPosition: position,
      time,
      ledgerIndex,
    };
    draft.sealed?.(header, hash);
    await this.write(rows, next);
    draft.committed(next);
    this.advanced.next(next);
  }

  /** The header fields that the log's state dictates for the next entry. */
  get nextLink(): Pick<EntryHeader, 'genesis' | 'log' | 'index' | 'previous'> {
    const { size, head } = this.cursor;
    return { genesis: this.ledger.genesis, log: this.projection.log, index: size, previous: head };
  }

  /** A blank may be the work of a member that joined after the entry was written. */
  private async isWhole(
    entry: SignedEntry,
    header: EntryHeader,
    followLedger?: () => Promise<unknown>,
  ): Promise<boolean> {
    const { mayBlank } = this.projection;
    if (hasSignedEvents(entry, header, mayBlank)) return true;
    if (mayBlank) await followLedger?.();
    return hasSignedEvents(entry, header, mayBlank);
  }

  private chainFault(entry: SignedEntry, header: EntryHeader): string | null {
    const { genesis, log, index, previous } = this.nextLink;
    if (!header.signer.equals(entry.signer)) return 'It names another signer.';
    if (header.log !== log) return 'It belongs to another log.';
    if (header.index !== index)
      return `It has index ${header.index}: an entry is missing, altered or repeated.`;
    if (!header.genesis.equals(genesis)) return 'It belongs to another cluster.';
    if (!header.previous.equals(previous)) return 'It does not follow the entry before it.';
    if (header.time < this.cursor.time) return 'Its time runs backwards.';
    const newest = Math.max(0, this.ledger.size - 1);
    const oldest = log === LEDGER ? newest : this.cursor.ledgerIndex;
    if (header.ledgerIndex < oldest || header.ledgerIndex > newest) {
      return `It was judged at ledger index ${header.ledgerIndex}, outside ${oldest} to ${newest}.`;
    }
    return entry.events.length === 0 ? 'It has no events.' : null;
  }

  /** Under version 1 of the rules, only the audit objects to this. */
  private async timeFault({ time, ledgerIndex }: EntryHeader): Promise<string | null> {
    const cited = this.ledger.rulesVersionAt(ledgerIndex) < 2 ? null : await this.ledger.timeAt(ledgerIndex);
    return cited === null ? null : backdating(time, cited, `ledger entry ${ledgerIndex}`);
  }

  private async apply(entry: SignedEntry, header: EntryHeader): Promise<Verdict<Event>> {
    const open = this.begin(header);
    let events: Event[];
    try {
      events = eventsOf(entry, this.projection.codec);
      for (const event of events) this.requireInForce(event, header);
      await open.draft.prepare?.(events);
      for (const event of events) await open.draft.apply(event);
    } catch (error) {
      if (isRefusal(error)) return broken(entry, error.message);
      throw error;
    }
    const stateRoot = await open.draft.finish();
    if (stateRoot?.toString('hex') !== header.stateRoot?.toString('hex')) {
      return broken(entry, 'Its state root is not the one that its events lead to.');
    }
    await this.commit(open, header, entry.hash);
    return { kind: 'applied', header, hash: entry.hash, events };
  }

  private async skip(problem: string, signer?: Buffer): Promise<Verdict<Event>> {
    await this.write(new RowDraft(this.store), { ...this.cursor, position: this.cursor.position + 1 });
    return { kind: 'stray', problem, signer };
  }

  private async write(rows: RowDraft, cursor: Cursor): Promise<void> {
    rows.set(cursorKey(this.projection.log), encode(cursorRecord, cursor));
    await this.store.write(rows.changes);
    this.cursor = cursor;
  }
}

export function cursorKey(log: string): Buffer {
  return keyOf(LOG_SPACES.cursor, Buffer.from(log));
}

function broken(entry: SignedEntry, problem: string): Verdict<never> {
  return {
    kind: 'broken',
    signer: entry.signer,
    problem: `The entry signed by ${hex0x(entry.signer)} is invalid. ${problem}`,
  };
}
