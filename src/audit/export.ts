import { requestChunks } from '../client/chunk-source.ts';
import type { SkepClient } from '../client/skep-client.ts';
import { at, collect } from '../collections.ts';
import { CHUNKS_PER_READ_MAX } from '../events/chunk-answers.ts';
import { badProof } from '../events/entry-excerpt.ts';
import { type LogMessage, type LogReader, logHalted } from '../events/log.ts';
import { eventCodecOf } from '../events/log-names.ts';
import { entriesOf } from '../events/read-entries.ts';
import { hex, hex0x } from '../formats/bytes.ts';
import { distinctByAddress } from '../formats/chunk.ts';
import { loadHasher } from '../formats/hasher.ts';
import { asValue, quote, Refusal } from '../refusal.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { ExportFolder } from './export-folder.ts';
import { ExportedChunks } from './exported-chunks.ts';
import { remoteSource } from './remote-source.ts';
import { withScratchStore } from './scratch.ts';

export type ExportReport = {
  genesis: string;
  stateRoot: string;
  entries: number;
  added: number;
  chunksAdded: number;
  chunksLost: number;
  checkpoint: number | null;
};
type ExportOptions = { chunks: boolean; onProgress(done: number, total: number): void };

/** Copies what is new of every log. An export that has chunks goes on having them. */
export async function exportCluster(
  skep: SkepClient,
  path: string,
  { chunks, onProgress }: ExportOptions,
): Promise<ExportReport> {
  const source = remoteSource(skep.session.api);
  const genesis = await skep.session.genesis();
  const folder = await ExportFolder.prepare(path);
  if (folder.index && !folder.index.manifest.genesis.equals(genesis)) {
    throw new Refusal(
      'wrong_cluster',
      `${quote(path, 300)} is an export of the cluster ${hex(folder.index.manifest.genesis)}. Name another folder.`,
    );
  }
  // Before the manifest, so that the logs cover it. A halted cluster has none, and is still worth exporting.
  const signed = await skep.proofs.checkpoint({ anchor: false }).catch(asValue);
  const checkpoint = signed instanceof Refusal ? null : signed;
  const manifest = await source.manifest();
  const logs = manifest.logs.map(({ name, messages }) => {
    if (messages === null || !eventCodecOf(name)) throw logHalted(name, 'is missing.');
    return { name, from: folder.logs.length(name), to: messages };
  });
  for (const { name, to } of logs) await requireSameHistory(folder, source.log(name), to);

  const added = logs.reduce((sum, { from, to }) => sum + to - from, 0);
  let done = 0;
  async function* counted(messages: AsyncIterable<LogMessage>): AsyncGenerator<LogMessage> {
    for await (const message of messages) {
      onProgress(++done, added);
      yield message;
    }
  }
  for (const { name, from, to } of logs)
    await folder.logs.append(name, counted(source.log(name).read(from, to)));

  const nodeLogs = logs
    .filter(({ name }) => name.startsWith('node-'))
    .map(({ name, to }) => ({ log: name, messages: to }));
  const hasChunks = chunks || Boolean(folder.index?.chunksThrough);
  const copied = hasChunks
    ? await withScratchStore((store) => exportChunks(skep, folder, store, nodeLogs, onProgress))
    : { chunksAdded: 0, chunksLost: 0 };
  await folder.commit({ manifest, chunksThrough: hasChunks ? nodeLogs : null }, checkpoint);
  const entries = logs.reduce((sum, { to }) => sum + to, 0);
  return {
    genesis: hex(genesis),
    stateRoot: hex0x(manifest.ledger.stateRoot),
    entries,
    added,
    ...copied,
    checkpoint: checkpoint?.size ?? null,
  };
}

/** Entries are chained, so the last one stands for all before it. */
async function requireSameHistory(folder: ExportFolder, log: LogReader, end: number): Promise<void> {
  const last = await folder.logs.last(log.name);
  if (!last) return;
  const [live] = last.position < end ? await collect(log.read(last.position, last.position + 1)) : [];
  if (live?.bytes?.equals(last.bytes)) return;
  const problem = `Log ${log.name} no longer has the message at position ${last.position} that this export has: its history was cut or rewritten.`;
  throw new Refusal('bad_proof', `${problem} Keep this export as evidence, and name another folder.`);
}

/** Every chunk that was ever stored and still exists. One that is evicted by now is passed over. */
async function exportChunks(
  skep: SkepClient,
  folder: ExportFolder,
  store: KeyValueStore,
  nodeLogs: { log: string; messages: number }[],
  onProgress: ExportOptions['onProgress'],
): Promise<{ chunksAdded: number; chunksLost: number }> {
  const [exported, hasher] = [await ExportedChunks.index(folder, store), await loadHasher()];
  const counts = { chunksAdded: 0, chunksLost: 0 };
  const copy = async (stored: { address: Buffer }[]): Promise<void> => {
    const wanted = await exported.lacking(distinctByAddress(stored).map(({ address }) => address));
    const answers = wanted.length > 0 ? await requestChunks(skep.session.api, wanted) : [];
    const found = wanted.flatMap((address, index) => {
      const answer = at(answers, index);
      return answer.type === 'Found' ? { ...answer, address } : [];
    });
    if ((await hasher.hash(found)).some(({ address }, index) => !address.equals(at(found, index).address)))
      throw badProof('the node gave other bytes for a chunk');
    await exported.add(found);
    counts.chunksAdded += found.length;
    counts.chunksLost += answers.filter(({ type }) => type === 'Lost').length;
  };
  for (const { log, messages } of nodeLogs) {
    const from = folder.index?.chunksThrough?.find((done) => done.log === log)?.messages ?? 0;
    const stored: { address: Buffer }[] = [];
    for await (const { header, events } of entriesOf(
      { name: log, read: (start, end) => folder.logs.read(log, start, end) },
      from,
      messages,
    )) {
      for (const event of events) if (event.type === 'ChunksStored') stored.push(...event.postage.slots);
      while (stored.length >= CHUNKS_PER_READ_MAX) await copy(stored.splice(0, CHUNKS_PER_READ_MAX));
      onProgress(header.index, messages);
    }
    await copy(stored);
  }
  return counts;
}
