import { hex, hex0x, keccak256, mapKey } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import { parseJson } from '../base/text/json-shape.ts';
import { base64Blob, decode, decodeJson, hash32, text, uint, type Value } from '../codec/codec.ts';
import { list, optional, struct } from '../codec/composite.ts';
import type { MessageLogEvent } from '../events/messages.ts';
import { isMessageLog, messageEvent } from '../events/messages.ts';
import type { StampEvent } from '../events/stamps.ts';
import { isStampLog, stampEvent } from '../events/stamps.ts';
import { readObject } from '../formats/ethereum/ethereum-json.ts';
import { StateReader } from '../formats/ethereum/state-proof.ts';
import { nodesOfProof } from '../formats/ethereum/trie.ts';
import { parseUserKey, showUserKey } from '../formats/keys/key-types.ts';
import { isAuthentic, signedMessage } from '../formats/streams/message.ts';
import type { Hasher } from '../formats/swarm/chunk.ts';
import { serializeChunkBody } from '../formats/swarm/chunk.ts';
import { type LoadNode, ManifestReader } from '../formats/swarm/manifest.ts';
import { PATH_BYTES_MAX } from '../formats/swarm/manifest-builder.ts';
import { NODE_BYTES_MAX } from '../formats/swarm/mantaray.ts';
import { type FileRoot, referenceOf } from '../formats/swarm/splitter.ts';
import { leafHash, verifyInclusion } from '../formats/transparency/merkle.ts';
import { ENTRY_BYTES_MAX, hashes } from '../log/entry.ts';
import { badProof, entryExcerpt, openExcerpt } from '../log/entry-excerpt.ts';
import { anchorOf } from '../rules/ledger/logs.ts';
import { type ByteRange, type Content, referenceOfRange } from './file-range.ts';
import { quorumOf, trieNodes, verifyHead, witnessedHead } from './witnessed-head.ts';

export const RECEIPT_VERSION = 1;
/** A message's receipt holds the message. */
export const RECEIPT_KIB_MAX = 512;
export const MANIFEST_NODES_PER_RECEIPT_MAX = 256;

/** One event, in its entry, in its log, whose root is anchored in a state that members have signed for. */
export const receipt = struct({
  skepReceipt: uint,
  event: base64Blob(ENTRY_BYTES_MAX),
  entry: entryExcerpt,
  /** The entry's inclusion proof, for its log's anchor. */
  path: hashes,
  /**
   * For a file in a collection: the manifest's nodes on the way to it, and its root chunk's span and tree
   * hash.
   */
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
});
export type Receipt = Value<typeof receipt>;

type Subject =
  | {
      kind: 'file';
      reference: string;
      path: string | null;
      size: number;
      batchId: string;
      range: ByteRange | null;
    }
  | {
      kind: 'message';
      streamId: string;
      partition: number;
      position: number;
      publisherId: string;
      message: object;
    };

/** What a receipt proves. `contentChecked` is false if no content was given to hold against it. */
export type Statement = Subject & {
  genesis: string;
  acceptedAt: string;
  log: string;
  index: number;
  signer: string;
  checkpoint: { size: number; root: string; witnesses: string[]; members: number };
  contentChecked: boolean;
};

type Means = { hasher: Hasher; content?: Content | undefined };

export function parseReceipt(text: string): Receipt {
  if (text.length > RECEIPT_KIB_MAX * 1024)
    throw new Refusal('too_large', `A receipt has at most ${RECEIPT_KIB_MAX} KiB. Check that this is one.`);
  const json = readObject(parseJson(text, 'The receipt'), 'receipt');
  if (typeof json.skepReceipt === 'number' && json.skepReceipt !== RECEIPT_VERSION) {
    throw new Refusal(
      'malformed',
      `The receipt has version ${json.skepReceipt}, and this Skep reads version ${RECEIPT_VERSION}. Upgrade it.`,
    );
  }
  return decodeJson(receipt, json, 'receipt');
}

export function formatReceipt(value: Receipt): string {
  return `${JSON.stringify(receipt.toJson(value))}\n`;
}

/**
 * Needs nothing but the receipt, the genesis hash and, to check it too, the content. Throws unless all holds.
 */
export async function checkReceipt(
  proof: Receipt,
  genesis: Buffer,
  { hasher, content }: Means,
  nodes = nodesOfProof(proof.nodes),
): Promise<Statement> {
  const { checkpoint, stateRoot, witnesses, members } = await verifyHead(genesis, proof.head, nodes);
  if (witnesses.length < quorumOf(members))
    throw badProof(
      `${witnesses.length} of ${members} members signed the checkpoint, and it takes ${quorumOf(members)}`,
    );
  const header = openExcerpt(proof.entry);
  const [leaf, another] = proof.entry.leaves;
  if (another || !leaf?.hash.equals(leafHash(proof.event)))
    throw badProof('the event is not the one in the entry');
  const anchor = await anchorOf(new StateReader(nodes, stateRoot), header.log);
  if (
    !header.genesis.equals(genesis) ||
    !verifyInclusion(leafHash(proof.entry.header), header.index, anchor, proof.path)
  ) {
    throw badProof('the entry is not in the log that the ledger anchors');
  }

  const event = acceptingEvent(header.log, proof.event);
  if (event?.type !== 'UploadCompleted' && event?.type !== 'MessageAccepted')
    throw badProof('the event accepts no file and no message');
  return {
    ...(event.type === 'UploadCompleted'
      ? await checkFile(event, proof, { hasher, content })
      : await checkMessage(event, proof, genesis, content)),
    genesis: hex(genesis),
    acceptedAt: new Date(header.time).toISOString(),
    log: header.log,
    index: header.index,
    signer: hex0x(header.signer),
    checkpoint: {
      size: checkpoint.size,
      root: hex(checkpoint.root),
      witnesses: witnesses.map(hex0x),
      members,
    },
    contentChecked: content !== undefined,
  };
}

/** Only stamps logs accept files, and only messages logs messages. */
function acceptingEvent(log: string, encoded: Buffer): StampEvent | MessageLogEvent | null {
  if (isStampLog(log)) return decode(stampEvent, encoded, 'receipt.event');
  return isMessageLog(log) ? decode(messageEvent, encoded, 'receipt.event') : null;
}

async function checkFile(
  upload: StampEvent<'UploadCompleted'>,
  proof: Receipt,
  { hasher, content }: Means,
): Promise<Subject> {
  const { reference, size } = proof.within
    ? await fileWithin(upload.reference, proof.within, hasher)
    : upload;
  const { hashes: beside, ...range } = proof.range ?? { start: 0, end: size, hashes: [] };
  if (proof.range && (range.start >= range.end || range.end > size))
    throw badProof('the range lies outside the file');
  if (content) {
    // The whole file will do for a range of it.
    const offset = content.size === size ? range.start : 0;
    if (content.size !== size && content.size !== range.end - range.start)
      throw otherContent(`it has ${content.size} bytes, not ${range.end - range.start}`);
    const part = {
      size: range.end - range.start,
      read: (start: number, end: number) => content.read(offset + start, offset + end),
    };
    if (!(await referenceOfRange(size, range, beside, part, hasher))?.equals(reference))
      throw otherContent('it leads to another reference');
  }
  return {
    kind: 'file',
    reference: hex(upload.reference),
    path: proof.within?.path ?? null,
    size,
    batchId: hex(upload.batchId),
    range: proof.range && range,
  };
}

async function fileWithin(
  manifest: Buffer,
  { path, nodes, size, treeHash }: NonNullable<Receipt['within']>,
  hasher: Hasher,
): Promise<FileRoot> {
  const byReference = new Map<string, Buffer>();
  for (const node of nodes) byReference.set(mapKey(await referenceOf([node], hasher)), node);
  const load: LoadNode = async (reference) =>
    byReference.get(mapKey(reference)) ?? Promise.reject(badProof('it lacks a node of the manifest'));
  const reference = (await new ManifestReader(manifest, load).lookup(path))?.reference;
  if (!reference?.equals(keccak256(serializeChunkBody({ span: BigInt(size), payload: treeHash }))))
    throw badProof('the manifest has no such file');
  return { reference, size };
}

async function checkMessage(
  { message, position }: MessageLogEvent,
  proof: Receipt,
  genesis: Buffer,
  content?: Content,
): Promise<Subject> {
  if (proof.range || proof.within) throw badProof('a message has no paths and no ranges');
  if (!isAuthentic(genesis, message)) throw badProof("the signature is not the publisher's");
  if (content) {
    const pieces: Uint8Array[] = [];
    if (content.size === message.content.length)
      for await (const piece of content.read(0, content.size)) pieces.push(piece);
    if (content.size !== message.content.length || !Buffer.concat(pieces).equals(message.content))
      throw otherContent('it is not what the message holds');
  }
  const { streamId, partition, publisherId } = message;
  return {
    kind: 'message',
    streamId,
    partition,
    position,
    publisherId: hex0x(publisherId),
    message: signedMessage.toJson(message) as object,
  };
}

function otherContent(problem: string): Refusal {
  return new Refusal('bad_proof', `The receipt is not for this content: ${problem}.`);
}

export function contentOfBytes(bytes: Uint8Array): Content {
  return { size: bytes.length, read: (start, end) => [bytes.subarray(start, end)] };
}

/** A statement in words, for terminals and pages. */
export function factsOf(statement: Statement): [string, string][] {
  const {
    acceptedAt,
    log,
    index,
    signer,
    checkpoint: { size, witnesses, members },
    contentChecked,
  } = statement;
  const subject: [string, string][] =
    statement.kind === 'file'
      ? [
          [
            'File',
            statement.path === null ? statement.reference : `${statement.reference}/${statement.path}`,
          ],
          ['Size', `${statement.size.toLocaleString('en')} bytes`],
          ['Batch', statement.batchId],
        ]
      : [
          ['Stream', statement.streamId],
          ['Message', `position ${statement.position} of partition ${statement.partition}`],
          ['Publisher', showUserKey(parseUserKey(statement.publisherId))],
        ];
  const range =
    statement.kind === 'file' && statement.range
      ? `, as bytes ${statement.range.start} to ${statement.range.end - 1}`
      : '';
  return [
    ...subject,
    ['Accepted', acceptedAt],
    ['Recorded', `in ${log}, index ${index}, by ${signer}`],
    ['Checkpoint', `${size} ledger entries, signed by ${witnesses.length} of ${members} members`],
    ['Content', contentChecked ? `matches${range}` : 'not given, so not checked'],
  ];
}
