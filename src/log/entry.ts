import { attempt, Refusal } from '../base/refusal.ts';
import {
  account,
  base64Blob,
  blob,
  type Codec,
  decode,
  demand,
  encode,
  hash32,
  inField,
  prefixedBytes,
  signature,
  uint,
  type Value,
} from '../codec/codec.ts';
import { list, optional, struct } from '../codec/composite.ts';
import { DecodeError, RlpReader } from '../codec/rlp.ts';
import { columns, packed } from '../codec/table.ts';
import { recoverSigner, type SigningKey } from '../formats/keys/identity.ts';
import { leafHash, merkleRoot } from '../formats/transparency/merkle.ts';
import { logName } from './names.ts';

const ENTRY_VERSION = 1;
export const ENTRY_BYTES_MAX = 512 * 1024;
export const ENTRY_EVENTS_MAX = 1024;
/** More than a header, a signature and their framing can take. */
export const ENTRY_OVERHEAD_BYTES = 512;

export const entryHeader = struct({
  version: uint,
  /** Zero in the ledger's first entry, whose hash is the genesis hash. */
  genesis: hash32,
  log: logName,
  index: uint,
  previous: hash32,
  /** Milliseconds since 1970, by the NATS server's clock. */
  time: uint,
  /** The last ledger entry that the rules saw. */
  ledgerIndex: uint,
  eventsRoot: hash32,
  signer: account,
  stateRoot: optional(prefixedBytes(32)),
});

/** A Merkle proof, or a frontier. */
export const hashes = packed(columns.hash32, ENTRY_EVENTS_MAX);

export const encodedHeader = base64Blob(4096);

// This outer form is the same in every version, so that a reader can tell a member's entry in a newer
// format from a stranger's noise.
const envelope = struct({
  header: encodedHeader,
  signature,
  events: list(blob(ENTRY_BYTES_MAX), ENTRY_EVENTS_MAX),
});

export type EntryHeader = Value<typeof entryHeader>;
export type SealedEntry = { header: EntryHeader; hash: Buffer; bytes: Buffer };

/** An entry whose signature has been recovered, and nothing more. */
export type SignedEntry = Value<typeof envelope> & { hash: Buffer; signer: Buffer };

export function sealEntry(
  fields: Omit<EntryHeader, 'version' | 'eventsRoot' | 'signer'>,
  events: Buffer[],
  key: SigningKey,
): SealedEntry {
  const header = { ...fields, version: ENTRY_VERSION, eventsRoot: eventsRootOf(events), signer: key.address };
  const encoded = encode(entryHeader, header);
  const hash = leafHash(encoded);
  return { header, hash, bytes: encode(envelope, { header: encoded, signature: key.sign(hash), events }) };
}

export function openEntry(bytes: Buffer): SignedEntry {
  const opened = decode(envelope, bytes, 'entry');
  const hash = leafHash(opened.header);
  const signer = recoverSigner(hash, opened.signature);
  if (!signer) throw new DecodeError('is no valid signature', 'entry.signature');
  return { ...opened, hash, signer };
}

export function headerOf({ header }: { header: Buffer }): EntryHeader {
  inField('entry.header.version', () => {
    const version = uint.read(new RlpReader(header).list());
    demand(
      version === ENTRY_VERSION,
      `is ${version}, but this Skep reads version ${ENTRY_VERSION}: upgrade it`,
    );
  });
  return decode(entryHeader, header, 'entry.header');
}

export function eventsRootOf(events: readonly Buffer[]): Buffer {
  return merkleRoot(events.map(leafHash));
}

export function eventsOf<Event>(entry: { events: Buffer[] }, codec: Codec<Event>): Event[] {
  return entry.events.map((event, index) => decode(codec, event, `entry.events[${index}]`));
}

/** The encoded events of a message, which is not checked in any way. */
export function rawEventsIn(bytes: Buffer): Buffer[] {
  const opened = attempt(() => decode(envelope, bytes, 'entry'));
  return opened instanceof Refusal ? [] : opened.events;
}

/** The same header and signature, with each event as `replace` gives it. */
export function withEvents(bytes: Buffer, replace: (event: Buffer, index: number) => Buffer): Buffer {
  const opened = decode(envelope, bytes, 'entry');
  return encode(envelope, { ...opened, events: opened.events.map((event, index) => replace(event, index)) });
}
