import { hex } from '../../base/bytes.ts';
import { at, collect } from '../../base/collections.ts';
import { asValue, isRefusal, quote, Refusal } from '../../base/refusal.ts';
import { ISSUER } from '../../cluster/protocol/endpoints.ts';
import { MESSAGES } from '../../cluster/protocol/messages.ts';
import { decode } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { stampEvent, stampLogName } from '../../events/stamps.ts';
import { nodesReadBy } from '../../formats/ethereum/trie.ts';
import { ADDRESS_BYTES, type Chunk, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { type FetchChunks, fileUnder, openFile } from '../../formats/swarm/joiner.ts';
import { isManifest, ManifestReader, nodesFrom } from '../../formats/swarm/manifest.ts';
import { entryType } from '../../formats/swarm/manifest-links.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import type { FileRoot } from '../../formats/swarm/splitter.ts';
import { headerOf } from '../../log/entry.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import type { StreamPart } from '../../projections/messages/rows.ts';
import { levelProvedBy } from '../../proofs/file-levels.ts';
import { type ByteRange, binaryRoot, proveByteRange } from '../../proofs/file-range.ts';
import { checkReceipt } from '../../proofs/receipt.ts';
import type { Receipt } from '../../proofs/receipt-format.ts';
import { MANIFEST_NODES_PER_RECEIPT_MAX, MANIFEST_START_BYTES } from '../../proofs/receipt-format.ts';
import { custodyWarningsOf } from '../../proofs/statement.ts';
import { messageErased } from '../../rules/messages/erasure.ts';
import type { Services } from '../services.ts';
import { examineCustody } from './custody.ts';
import type { IssuedReceipt, Prover, ReceiptRequest } from './event-proof.ts';
import { proveEvent } from './event-proof.ts';

const NEEDS_NEWER_VERIFIER =
  'The file is erasure coded, so release 1 of Skep cannot check its content. Use a later one.';

/** For the first upload of this reference. A path or a range needs its chunks too. */
export async function fileReceipt(
  node: Prover,
  reference: Buffer,
  { path, range, ...request }: ReceiptRequest & { path?: string | undefined; range?: ByteRange | undefined },
): Promise<IssuedReceipt> {
  const { services } = node;
  const [first] = (await services.issuers.askAll(ISSUER.completion, (shard) => ({ shard, reference })))
    .flatMap(({ found }, shard) => (found ? { ...found, log: stampLogName(shard) } : []))
    .sort((one, other) => one.time - other.time);
  if (!first)
    throw new Refusal(
      'not_found',
      `No upload of ${hex(reference)} has completed in this cluster. Check the reference, or name the object as VAULT/KEY.`,
    );
  const fetch = services.rebuilder.fetcher();
  const { file, within } = path
    ? await provePathIn(reference, path, fetch)
    : { file: reference, within: null };
  const part = range ? await provePart(file, range, fetch) : null;
  const isUpload = (event: SkepEvent): boolean =>
    event.type === 'UploadCompleted' && event.reference.equals(reference);
  const { receipt, warnings } = await proveEvent(node, first, isUpload, request);
  const proof = { ...receipt, within, range: part };
  const { batchId, size } = decode(stampEvent, receipt.event, 'event') as StampEvent<'UploadCompleted'>;
  if (request.version < 2) {
    const root = await proveRoot(
      within ? { reference: file, size: within.size } : { reference, size },
      fetch,
    );
    return withNodes(services, proof, root?.level ? [...warnings, NEEDS_NEWER_VERIFIER] : warnings);
  }

  const custody = await examineCustody(services, receipt.event, { reference: file, batchId });
  const folder = within ? null : await proveFolder(reference, fetch);
  const { treeHash = null } = (within ? null : await proveRoot({ reference, size }, fetch)) ?? {};
  const later = receipt.skepReceipt < 2 ? {} : { custody, folder, treeHash };
  return withNodes(services, { ...proof, ...later }, [...warnings, ...custodyWarningsOf(custody)]);
}

export async function provePart(
  file: Buffer,
  range: ByteRange,
  fetch: FetchChunks,
): Promise<Receipt['range']> {
  const { size, redundancyLevel } = await openFile(file, fetch);
  const part = { start: range.start, end: Math.min(range.end, size) };
  if (part.start >= part.end)
    throw new Refusal('range_not_satisfiable', `The range lies outside the file, which has ${size} bytes.`);
  return { ...part, hashes: await proveByteRange(file, size, part, fetch, redundancyLevel) };
}

/** Null for a file of one chunk, for an encrypted one, and if the root cannot be read. A verifier then tries each level. */
async function proveRoot(
  file: FileRoot,
  fetch: FetchChunks,
): Promise<{ treeHash: Buffer; level: RedundancyLevel } | null> {
  if (file.size <= PAYLOAD_BYTES_MAX) return null;
  const chunks = await fetch([file.reference], 'root').catch(asValue);
  if (chunks instanceof Refusal) return null;
  const treeHash = treeHashOf(at(chunks, 0));
  const level = levelProvedBy(file, treeHash);
  return level === undefined ? null : { treeHash, level };
}

function treeHashOf({ payload }: Chunk): Buffer {
  return binaryRoot(Buffer.concat([payload], PAYLOAD_BYTES_MAX));
}

/** Null for a plain file, and for one that cannot be read. */
async function proveFolder(reference: Buffer, fetch: FetchChunks): Promise<Receipt['folder']> {
  const range = { start: 0, end: MANIFEST_START_BYTES };
  try {
    const file = await openFile(reference, fetch);
    if (file.size < range.end || !(await isManifest(file))) return null;
    const start = Buffer.concat(await collect(file.read(range.start, range.end)));
    return { start, hashes: await proveByteRange(reference, file.size, range, fetch, file.redundancyLevel) };
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return null;
  }
}

async function provePathIn(
  manifest: Buffer,
  path: string,
  fetch: FetchChunks,
): Promise<{ file: Buffer; within: Receipt['within'] }> {
  const nodes: Buffer[] = [];
  const entry = await new ManifestReader(manifest, async (reference) => {
    if (nodes.length >= MANIFEST_NODES_PER_RECEIPT_MAX)
      throw new Refusal('too_large', 'The path is too deep for a receipt.');
    return at(nodes, nodes.push(await nodesFrom(fetch)(reference)) - 1);
  }).lookup(path);
  if (entry?.reference.length !== ADDRESS_BYTES)
    throw new Refusal('not_found', `The manifest has no unencrypted file ${quote(path)}. See "skep ls".`);
  // The entry of a link or a folder points to empty content, and a receipt would say that it is an empty file.
  const type = entryType(entry.metadata);
  if (type !== 'file')
    throw new Refusal(
      'not_found',
      `${quote(path)} is a ${type}, and a receipt is for a file. See "skep ls".`,
    );
  const root = at(await fetch([entry.reference], 'root'), 0);
  const { size } = fileUnder(entry.reference, root, fetch);
  return {
    file: entry.reference,
    within: { path, nodes, size, treeHash: treeHashOf(root) },
  };
}

export async function messageReceipt(
  node: Prover,
  part: StreamPart,
  position: number,
  request: ReceiptRequest,
): Promise<IssuedReceipt> {
  const { first, entries, erased } = await node.services.messages.read(
    { ...part, from: position, since: null, last: null, limit: 1, proofs: true },
    { fresh: true },
  );
  const [excerpt, erasure] = [entries[0]?.proof, erased?.ranges[0]];
  if (erasure?.from === position) throw messageErased(part, position, erasure.erasedAt);
  if (!excerpt || first !== position)
    throw new Refusal('not_found', `Partition ${part.partition} has no message at position ${position}.`);
  const { receipt, warnings } = await proveEvent(
    node,
    headerOf(excerpt),
    (_, index) => index === excerpt.leaves[0]?.index,
    request,
  );
  return withNodes(node.services, receipt, warnings);
}

export async function messageErasureReceipt(
  node: Prover,
  part: StreamPart,
  position: number,
  request: ReceiptRequest,
): Promise<IssuedReceipt> {
  const { messages } = node.services;
  const { place } = await messages.ask(part, MESSAGES.erasure, { ...part, position });
  if (!place)
    throw new Refusal(
      'not_found',
      `No message at position ${position} of partition ${part.partition} is erased.`,
    );
  const entry = { log: messages.logOf(part), index: place.entry };
  const { receipt, warnings } = await proveEvent(node, entry, (_, index) => index === place.event, request);
  return withNodes(node.services, receipt, warnings);
}

/** Adds the trie nodes that a verifier will read, which it finds by verifying the receipt. */
export async function withNodes(
  { ledger, hasher }: Services,
  proof: Receipt,
  warnings: string[],
): Promise<IssuedReceipt> {
  const nodes = await nodesReadBy(ledger.nodes, (source) =>
    checkReceipt(proof, ledger.genesis, { hasher }, source),
  ).catch((cause) => {
    if (!isRefusal(cause, 'bad_proof')) throw cause;
    throw new Refusal(
      'unavailable',
      `No receipt can be made now. ${cause.message} See "skep doctor" and "skep audit".`,
      { cause },
    );
  });
  return { receipt: { ...proof, nodes }, warnings };
}
