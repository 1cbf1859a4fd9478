import { hash32, uint, type Value } from '../codec/codec.ts';
import type { Union } from '../codec/composite.ts';
import { struct } from '../codec/composite.ts';
import { registerSpaces } from '../storage/keys.ts';
import type { RowDraft } from '../storage/row-draft.ts';
import type { MayBlank } from './blanks.ts';
import type { EntryHeader } from './entry.ts';
import { hashes } from './entry.ts';

export const LOG_SPACES = registerSpaces({
  cursor: 0x01,
  treeNode: 0x02,
});

/** How far a log has been folded. It is written in the same batch as the rows. */
export const cursorRecord = struct({
  /** Of the next message to read. */
  position: uint,
  /** Entries so far. */
  size: uint,
  /** The first entry's hash, which tells this history from any other of the same name. */
  first: hash32,
  head: hash32,
  headPosition: uint,
  time: uint,
  ledgerIndex: uint,
  /** Of the Merkle tree over the entries. */
  frontier: hashes,
});

export type Cursor = Value<typeof cursorRecord>;

/** The entry that an event goes into. This is how time reaches the rules. */
export type EntryContext = { index: number; time: number; ledgerIndex: number; signer: Buffer };

/** The state while one entry is applied. Nothing of it shows until `committed`. */
export interface Draft<Event> {
  /** Sees a read entry's events before they are applied, for work that is quicker done at once. */
  prepare?(events: readonly Event[]): Promise<void>;
  /** Runs the rules, and changes nothing if they refuse. */
  apply(event: Event): Promise<void>;
  /** Puts the last changes into the rows. The ledger returns its state root. */
  finish(): Promise<Buffer | null>;
  /** For rows that need the entry's hash. */
  sealed?(header: EntryHeader, hash: Buffer): void;
  committed(cursor: Cursor): void;
}

/** A fold over one log. Appending, following and auditing all go through it. */
export interface Projection<Event, D extends Draft<Event> = Draft<Event>> {
  readonly log: string;
  readonly codec: Union<Event>;
  mayWrite(signer: Buffer, ledgerIndex: number): boolean;
  /** Only for a log whose events can be erased. */
  readonly mayBlank?: MayBlank;
  begin(rows: RowDraft, entry: EntryContext): D;
  /** What the message's headers call the event, if not by its own type. */
  typesOf?(event: Event): string[];
}

/** What any log needs to know of the ledger. */
export interface LedgerHead {
  /** Zeros before the first entry. */
  readonly genesis: Buffer;
  readonly size: number;
  /** Of its last entry. */
  readonly time: number;
  /** Null if this node began from a state that was synced after that entry. */
  timeAt(ledgerIndex: number): Promise<number | null>;
  /** The version of the rules that judges an entry which cites this ledger index. */
  rulesVersionAt(ledgerIndex: number): number;
}
