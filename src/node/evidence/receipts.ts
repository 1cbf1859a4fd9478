import { EMPTY, hex } from '../../base/bytes.ts';
import { at, collect } from '../../base/collections.ts';
import { isRefusal, quote, Refusal } from '../../base/refusal.ts';
import { ISSUER, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Codec } from '../../codec/codec.ts';
import { stampLogName } from '../../events/stamps.ts';
import { nodesReadBy } from '../../formats/ethereum/trie.ts';
import { ADDRESS_BYTES, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { type FetchChunks, fileUnder, openFile } from '../../formats/swarm/joiner.ts';
import { ManifestReader, nodesFrom } from '../../formats/swarm/manifest.ts';
import { entryType } from '../../formats/swarm/manifest-links.ts';
import { leafHash } from '../../formats/transparency/merkle.ts';
import { eventsOf, headerOf, openEntry } from '../../log/entry.ts';
import { excerptOf } from '../../log/entry-excerpt.ts';
import { logHalted } from '../../log/stream-log.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import { eventCodecOf } from '../../projections/log-kinds.ts';
import type { StreamPart } from '../../projections/messages/rows.ts';
import { type ByteRange, binaryRoot, proveByteRange } from '../../proofs/file-range.ts';
import {
  checkReceipt,
  MANIFEST_NODES_PER_RECEIPT_MAX,
  RECEIPT_VERSION,
  type Receipt,
} from '../../proofs/receipt.ts';
import { anchorOf } from '../../rules/ledger/logs.ts';
import type { Services } from '../services.ts';
import type { Checkpoints } from './checkpoints.ts';

type Prover = { services: Services; checkpoints: Checkpoints };

/** For the first upload of this reference. A path or a range needs its chunks too. */
export async function fileReceipt(
  node: Prover,
  reference: Buffer,
  { path, range }: { path?: string | undefined; range?: ByteRange | undefined },
): Promise<Receipt> {
  const { issuers, retriever } = node.services;
  const [first] = (await issuers.askAll(ISSUER.completion, (shard) => ({ shard, reference })))
    .flatMap(({ found }, shard) => (found ? { ...found, log: stampLogName(shard) } : []))
    .sort((one, other) => one.time - other.time);
  if (!first)
    throw new Refusal(
      'not_found',
      `No upload of ${hex(reference)} has completed in this cluster. Check the reference.`,
    );
  const proof = await proveEvent(
    node,
    first,
    (event) => event.type === 'UploadCompleted' && event.reference.equals(reference),
  );
  const fetch: FetchChunks = (addresses) => retriever.fetch(addresses, { cache: false });
  const { file, within } = path
    ? await provePathIn(reference, path, fetch)
    : { file: reference, within: null };
  if (!range) return { ...proof, within };
  const { size } = await openFile(file, fetch);
  const part = { start: range.start, end: Math.min(range.end, size) };
  if (part.start >= part.end)
    throw new Refusal('range_not_satisfiable', `The range lies outside the file, which has ${size} bytes.`);
  return { ...proof, within, range: { ...part, hashes: await proveByteRange(file, size, part, fetch) } };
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
  const root = at(await fetch([entry.reference]), 0);
  const { size } = fileUnder(entry.reference, root, fetch);
  return {
    file: entry.reference,
    within: { path, nodes, size, treeHash: binaryRoot(Buffer.concat([root.payload], PAYLOAD_BYTES_MAX)) },
  };
}

export async function messageReceipt(node: Prover, part: StreamPart, position: number): Promise<Receipt> {
  const { first, entries } = await node.services.messages.read(
    { ...part, from: position, since: null, last: null, limit: 1, proofs: true },
    { fresh: true },
  );
  const excerpt = entries[0]?.proof;
  if (!excerpt || first !== position)
    throw new Refusal('not_found', `Partition ${part.partition} has no message at position ${position}.`);
  return proveEvent(node, headerOf(excerpt), (_, index) => index === excerpt.leaves[0]?.index);
}

async function proveEvent(
  { services, checkpoints }: Prover,
  { log, index }: { log: string; index: number },
  isWanted: (event: SkepEvent, index: number) => boolean,
): Promise<Receipt> {
  const { ledger, servers, archives } = services;
  if ((await anchorOf(ledger, log)).size <= index) await servers.ask(log, VALIDATOR.anchor, { log });
  const head = await checkpoints.head();
  const { size } = await anchorOf(ledger.stateAt({ stateRoot: headerOf(head).stateRoot as Buffer }), log);
  const { position, proof: path } = await servers.ask(log, VALIDATOR.inclusion, { log, index, size });
  const entry = openEntry(
    at(await collect(archives.log(log).read(position, position + 1)), 0).bytes ?? EMPTY,
  );
  const eventIndex = eventsOf(entry, eventCodecOf(log) as Codec<SkepEvent>).findIndex(isWanted);
  if (eventIndex < 0) throw logHalted(log, `has another entry ${index} than its server saw.`);
  const proof = {
    skepReceipt: RECEIPT_VERSION,
    event: at(entry.events, eventIndex),
    entry: excerptOf(entry, entry.events.map(leafHash), [eventIndex]),
    path,
    within: null,
    range: null,
    head,
    nodes: [],
  };
  const nodes = await nodesReadBy(ledger.nodes, (source) =>
    checkReceipt(proof, ledger.genesis, services, source),
  ).catch((cause) => {
    if (!isRefusal(cause, 'bad_proof')) throw cause;
    throw new Refusal('unavailable', `No receipt can be made now. ${cause.message} See "skep member list".`, {
      cause,
    });
  });
  return { ...proof, nodes };
}
