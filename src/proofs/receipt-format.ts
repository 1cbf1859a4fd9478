import { Refusal } from '../base/refusal.ts';
import { parseJson } from '../base/text/json-shape.ts';
import type { Json, Struct, Value } from '../codec/codec.ts';
import {
  base64Blob,
  bool,
  bytes,
  decodeJson,
  encode,
  hash32,
  signature,
  text,
  uint,
  uint64,
} from '../codec/codec.ts';
import { list, optional, struct } from '../codec/composite.ts';
import { TOKEN_BYTES_MAX } from '../events/ledger.ts';
import { custodyDigest } from '../events/sync-statements.ts';
import { readObject } from '../formats/ethereum/ethereum-json.ts';
import { PAYLOAD_BYTES_MAX } from '../formats/swarm/chunk.ts';
import { PATH_BYTES_MAX } from '../formats/swarm/manifest-builder.ts';
import { NODE_BYTES_MAX } from '../formats/swarm/mantaray.ts';
import { leafHash } from '../formats/transparency/merkle.ts';
import { NOTE_BYTES_MAX } from '../formats/transparency/signed-note.ts';
import { ENTRY_BYTES_MAX, encodedHeader, hashes } from '../log/entry.ts';
import { entryExcerpt } from '../log/entry-excerpt.ts';
import { trieNodes, witnessedHead } from './witnessed-head.ts';

export const RECEIPT_VERSION = 2;
/** A message's receipt holds the message. */
const KIB_WITHOUT_PARTS_MAX = 512;
/** A multipart object's receipt lists up to 10,000 parts. */
export const RECEIPT_KIB_MAX = 1024;
export const MANIFEST_NODES_PER_RECEIPT_MAX = 256;
export const ATTESTED_CHECKPOINTS_MAX = 6;
/** With the last leaf, the inner chunks of an encrypted file of 11 MiB. */
export const ENCRYPTED_CHUNKS_MAX = 46;
/** The part of a manifest that says what it is, and names no file. */
export const MANIFEST_START_BYTES = 64;

/** One event, in its entry, in its log, whose root is anchored in a state that members have signed for. */
const firstFields = {
  skepReceipt: uint,
  event: base64Blob(ENTRY_BYTES_MAX),
  entry: entryExcerpt,
  /** The entry's inclusion proof, for its log's anchor. */
  path: hashes,
  /** For a file in a collection: the manifest's nodes on the way to it, and its root chunk's span and hash. */
  within: optional(
    struct({
      path: text(PATH_BYTES_MAX),
      nodes: list(base64Blob(NODE_BYTES_MAX), MANIFEST_NODES_PER_RECEIPT_MAX),
      size: uint,
      treeHash: hash32,
    }),
  ),
  range: optional(struct({ start: uint, end: uint, hashes })),
  head: witnessedHead,
  nodes: trieNodes,
};

/** The ledger entry that the receipt's entry cites, and its inclusion proof for the head. */
export const citedEntry = struct({ header: encodedHeader, path: hashes });

/** A `LogAnchored` event that covers the entry, and the first checkpoints with it that outside parties saw. */
export const outsideFields = {
  anchor: base64Blob(256),
  anchorEntry: entryExcerpt,
  checkpoints: list(
    struct({
      /** Signed with the log key, and cosigned by witnesses. */
      note: text(NOTE_BYTES_MAX),
      /** The inclusion proof of `anchorEntry`. */
      path: hashes,
      /** The proof that the head extends this checkpoint. */
      consistency: hashes,
      timestampToken: optional(base64Blob(TOKEN_BYTES_MAX)),
    }),
    ATTESTED_CHECKPOINTS_MAX,
  ),
};

/** What the member that made the receipt found of the file at that time. */
export const custodyFields = {
  reference: hash32,
  time: uint,
  /** How many of the root chunk's replicas gave it, and how many there are. */
  copies: uint,
  replicas: uint,
  /** Whether the root and a sample of the other chunks could be read. */
  readable: bool,
  batchExpired: bool,
};

const laterFields = {
  cited: optional(citedEntry),
  /** `path` is the entry's inclusion proof for this anchor. */
  outside: optional(struct({ ...outsideFields, path: hashes })),
  /** An earlier checkpoint, and the proof that the head extends it. */
  since: optional(struct({ size: uint, root: hash32, consistency: hashes })),
  /** The upload's first bytes and their range proof, which show that it is a manifest. */
  folder: optional(struct({ start: bytes(MANIFEST_START_BYTES), hashes })),
  /** The hash of the payload of the upload's root, which proves its redundancy level. */
  treeHash: optional(hash32),
  custody: optional(struct({ ...custodyFields, signature })),
  /** Those chunks of an encrypted upload that do not follow from its plaintext and its key. */
  encrypted: optional(
    list(struct({ span: uint64, payload: base64Blob(PAYLOAD_BYTES_MAX) }), ENCRYPTED_CHUNKS_MAX),
  ),
  /** For an object, the last event that changed its lock, and its inclusion proof for the same anchor. */
  lock: optional(struct({ event: base64Blob(4096), entry: entryExcerpt, path: hashes })),
  /** For a multipart object, its encoded `partFiles`, whose digest stands in the event. */
  parts: optional(base64Blob(512 * 1024)),
};

const FORMS = { 1: struct(firstFields), 2: struct({ ...firstFields, ...laterFields }) };
export type Receipt = Value<(typeof FORMS)[2]>;
export type Custody = Struct<typeof custodyFields>;

export const NO_LATER_FIELDS = {
  cited: null,
  outside: null,
  since: null,
  folder: null,
  treeHash: null,
  custody: null,
  encrypted: null,
  lock: null,
  parts: null,
};

export function receiptFromJson(json: unknown): Receipt {
  const { skepReceipt: version } = readObject(json, 'receipt');
  if (version === 1) return { ...decodeJson(FORMS[1], json, 'receipt'), ...NO_LATER_FIELDS };
  if (version === 2 || typeof version !== 'number') return decodeJson(FORMS[2], json, 'receipt');
  const problem = `The receipt has version ${version}, and this Skep reads versions 1 to ${RECEIPT_VERSION}.`;
  throw new Refusal('malformed', `${problem} Upgrade it.`);
}

export function receiptToJson(receipt: Receipt): Json {
  return FORMS[receipt.skepReceipt === 1 ? 1 : 2].toJson(receipt);
}

export function parseReceipt(text: string): Receipt {
  const limits = `${KIB_WITHOUT_PARTS_MAX} KiB, or ${RECEIPT_KIB_MAX} KiB with a list of parts`;
  const tooLarge = (): Refusal =>
    new Refusal('too_large', `A receipt has at most ${limits}. Check that this is one.`);
  if (text.length > RECEIPT_KIB_MAX * 1024) throw tooLarge();
  const receipt = receiptFromJson(parseJson(text, 'The receipt'));
  if (!receipt.parts && text.length > KIB_WITHOUT_PARTS_MAX * 1024) throw tooLarge();
  return receipt;
}

export function formatReceipt(receipt: Receipt): string {
  return `${JSON.stringify(receiptToJson(receipt))}\n`;
}

export function digestOfCustody(genesis: Buffer, event: Buffer, custody: Custody): Buffer {
  return custodyDigest(genesis, leafHash(event), encode(struct(custodyFields), custody));
}

export function hasFileParts({ range, within, folder, treeHash, custody, encrypted }: Receipt): boolean {
  return Boolean(range || within || folder || treeHash || custody || encrypted);
}
