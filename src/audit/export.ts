import { hex, hex0x } from '../base/bytes.ts';
import { collect } from '../base/collections.ts';
import { asValue, quote, Refusal } from '../base/refusal.ts';
import type { SkepClient } from '../client/skep-client.ts';
import { isNodeLog } from '../events/localstore.ts';
import { isSameMessage } from '../log/blanks.ts';
import { type LogMessage, type LogReader, logHalted } from '../log/stream-log.ts';
import { eventCodecOf, kindOf } from '../projections/log-kinds.ts';
import type { BlankCounts } from './export-blanks.ts';
import { blankErasedMessages, lengthNeededBy } from './export-blanks.ts';
import { type ChunkCounts, exportChunks } from './export-chunks.ts';
import { dropErasedChunks } from './export-erasures.ts';
import { ExportFolder, type ExportIndex } from './export-folder.ts';
import { exportedLength } from './exported-state.ts';
import type { AuditSource, Manifest } from './manifest.ts';
import { exportChallenge } from './manifest.ts';
import { remoteSource } from './remote-source.ts';

export type ExportReport = ChunkCounts &
  BlankCounts & {
    genesis: string;
    stateRoot: string;
    entries: number;
    added: number;
    hasChunks: boolean;
    /** Chunks that were erased in the cluster, and that this run took out of the export. */
    chunksErased: number;
    checkpoint: number | null;
  };
/** A blank that still lacks its erasure after so many is for the audit to name. */
const COPY_ROUNDS_MAX = 10;

/** With `quick`, the bytes of the chunks that earlier exports wrote are not read back. */
type ExportOptions = { chunks: boolean; quick?: boolean; onProgress(done: number, total: number): void };

/**
 * Copies what is new of every log, and resolves once all is synced. An export that has chunks goes on having
 * them.
 */
export async function exportCluster(
  skep: SkepClient,
  path: string,
  options: ExportOptions,
): Promise<ExportReport> {
  const source = remoteSource(skep.session.api);
  const genesis = await skep.session.genesis();
  const requireSameCluster = ({ manifest }: ExportIndex): void => {
    if (manifest.genesis.equals(genesis)) return;
    const problem = `${quote(path, 300)} is an export of the cluster ${hex(manifest.genesis)}.`;
    throw new Refusal('wrong_cluster', `${problem} Name another folder.`);
  };
  return ExportFolder.extend(path, requireSameCluster, async (folder) => {
    await folder.requireIntact({ bytes: !options.quick });
    // Before the manifest, so that the logs cover it. A halted cluster has none, and is still worth exporting.
    const signed = await skep.proofs.checkpoint({ anchor: false }).catch(asValue);
    const checkpoint = signed instanceof Refusal ? null : signed;
    const hasChunks = options.chunks || Boolean(folder.index?.chunksThrough);
    await source.attest?.({ isFresh: false });
    const { manifest, added } = await copyAll(source, folder, { ...options, chunks: hasChunks });
    const copied = hasChunks
      ? await exportChunks(skep.session.api, folder, manifest, options.onProgress)
      : { chunksAdded: 0, chunksLost: 0 };
    const ends = manifest.logs.map(({ name, messages }) => ({ log: name, messages: messages ?? 0 }));
    const chunksThrough = hasChunks ? ends.filter(({ log }) => isNodeLog(log)) : null;
    await folder.commit({ manifest, chunksThrough }, checkpoint);
    // Only now, because the logs that the earlier index named still owed these chunks.
    const chunksErased = hasChunks ? await dropErasedChunks(folder, manifest) : 0;
    return {
      genesis: hex(genesis),
      stateRoot: hex0x(manifest.ledger.stateRoot),
      entries: ends.reduce((sum, { messages }) => sum + messages, 0),
      added,
      ...copied,
      hasChunks,
      chunksErased,
      ...(await blankErasedMessages(folder, manifest, source)),
      checkpoint: checkpoint?.size ?? null,
    };
  });
}

/** A message may be erased while it is copied. Its blank needs that erasure, so the export then reaches further. */
async function copyAll(
  source: AuditSource,
  folder: ExportFolder,
  options: ExportOptions,
): Promise<{ manifest: Manifest; added: number }> {
  for (let [round, added] = [1, 0]; ; round++) {
    const manifest = await source.manifest(exportChallenge({ hasChunks: options.chunks }));
    const copied = await copyLogs(source, manifest, folder, options);
    added += copied.added;
    if (!copied.lacksErasures || round === COPY_ROUNDS_MAX) return { manifest, added };
  }
}

/** `added` is how many messages were new. */
async function copyLogs(
  source: AuditSource,
  manifest: Manifest,
  folder: ExportFolder,
  { onProgress }: ExportOptions,
): Promise<{ added: number; lacksErasures: boolean }> {
  const logs = manifest.logs.map(({ name, messages }) => {
    if (messages === null || !eventCodecOf(name)) throw logHalted(name, 'is missing.');
    return { name, from: folder.logs.length(name), to: messages };
  });
  // The index still says how far a log reached after the end of its table was damaged.
  for (const { name, messages } of folder.index?.manifest.logs ?? [])
    if (exportedLength({ index: { manifest } }, name) < (messages ?? 0))
      throw historyCut(name, (messages ?? 0) - 1);
  for (const { name, to } of logs) await requireSameHistory(folder, source.log(name), to);

  const added = logs.reduce((sum, { from, to }) => sum + to - from, 0);
  let [done, lacksErasures] = [0, false];
  async function* counted({ name, from, to }: (typeof logs)[number]): AsyncGenerator<LogMessage> {
    const mayHaveBlanks = Boolean(kindOf(name)?.erasing);
    for await (const message of source.log(name).read(from, to)) {
      lacksErasures ||= mayHaveBlanks && lengthNeededBy(message) > to;
      onProgress(++done, added);
      yield message;
    }
  }
  for (const log of logs) await folder.logs.append(log.name, counted(log));
  return { added, lacksErasures };
}

/** Entries are chained, so the last one stands for all before it. */
async function requireSameHistory(folder: ExportFolder, log: LogReader, end: number): Promise<void> {
  const last = await folder.logs.last(log.name);
  if (!last) return;
  const [live] = last.position < end ? await collect(log.read(last.position, last.position + 1)) : [];
  if (!isSameMessage(live?.bytes, last.bytes)) throw historyCut(log.name, last.position);
}

function historyCut(log: string, position: number): Refusal {
  const problem = `Log ${log} no longer has the message at position ${position} that this export has: its history was cut or rewritten, or restored to an earlier point.`;
  return new Refusal('bad_proof', `${problem} Keep this export as evidence, and name another folder.`);
}
