import { audit } from '../audit/audit.ts';
import { ExportFolder, type ExportIndex } from '../audit/export-folder.ts';
import type { AuditSource } from '../audit/manifest.ts';
import type { Bus } from '../bus/bus.ts';
import { collect } from '../collections.ts';
import { type ClusterParameters, type EventOf, type SkepEvent, typesOf } from '../events/catalogue.ts';
import type { Codec } from '../events/codec.ts';
import { eventsOf, openEntry } from '../events/entry.ts';
import { StreamLog } from '../events/log.ts';
import { eventCodecOf, LEDGER } from '../events/log-names.ts';
import { entriesOf } from '../events/read-entries.ts';
import { EMPTY, hex0x } from '../formats/bytes.ts';
import type { SigningKey } from '../formats/identity.ts';
import { attempt, Refusal } from '../refusal.ts';
import { DataFolder } from './data-folder.ts';
import { readKeyFile } from './key-files.ts';
import { createLedger, createLog } from './log-streams.ts';
import { fillNode, type RestoredNode } from './restore-node.ts';
import { openSite, patiently, reachNats, type Startup } from './site.ts';
import { Teardown } from './teardown.ts';

export type RestoreOptions = {
  from: string;
  genesis: Buffer | undefined;
  fillsNode: boolean;
  despiteFindings: boolean;
  adminKey: SigningKey | undefined;
  onProgress(done: number, total: number): void;
};
export type RestoreReport = {
  genesis: string;
  stateRoot: string;
  cluster: string;
  entries: number;
  node: RestoredNode | null;
};

/** Audits an export, writes its logs into NATS, and with `fillsNode` its chunks into the data folder. It can be run again. */
export async function restore(startup: Startup, options: RestoreOptions): Promise<RestoreReport> {
  const { config, signal, teardown } = startup;
  const exported = await ExportFolder.open(options.from);
  const source = exported.asSource();
  const { parameters } = await foundingOf(source);
  const folder = options.fillsNode ? await DataFolder.lock(config.dataDir) : null;
  teardown.add(() => folder?.unlock());
  if (folder) await requireFit(startup, folder, exported, parameters);

  const { onProgress, genesis } = options;
  const report = await audit(source, { genesis, signal, onProgress });
  // A stray, or a chunk that was lost before, is no reason to give up the rest.
  const fatal =
    report.logs.some(({ root }) => root === null) || report.findings.some(({ log }) => log === 'chunks');
  const [first] = report.findings;
  if (first && (fatal || !options.despiteFindings)) {
    const remedy = `See "skep audit --archive"${fatal ? '' : ', or restore it as it is with --despite-findings'}.`;
    throw new Refusal(
      'archive_damaged',
      `The export does not pass its audit, at index ${first.index} of ${first.log}. ${first.problem} ${remedy}`,
    );
  }

  const cluster = config.cluster ?? parameters.name;
  const writing = new Teardown((error) => startup.logger.error(error));
  const connected = reachNats({ ...startup, teardown: writing }, folder, cluster);
  await connected
    .then(({ bus }) => writeLogs(startup, bus, exported, onProgress))
    .finally(() => writing.run());

  const site = folder && (await openSite({ ...startup, config: { ...config, cluster } }, folder));
  const node = site && (await fillNode(startup, site, exported, options));
  return {
    genesis: String(report.genesis),
    stateRoot: String(report.stateRoot),
    cluster,
    entries: report.entries,
    node,
  };
}

async function foundingOf(source: AuditSource): Promise<EventOf<'ClusterFounded'>> {
  const end = (await source.manifest()).logs.find(({ name }) => name === LEDGER)?.messages ?? 0;
  for await (const { events } of entriesOf(source.log(LEDGER), 0, end))
    if (events[0]?.type === 'ClusterFounded') return events[0];
  throw new Refusal('archive_damaged', 'The export has no genesis. See "skep audit --archive".');
}

/** Before anything is written. */
async function requireFit(
  { config }: Startup,
  folder: DataFolder,
  exported: ExportFolder & { index: ExportIndex },
  { wallet }: ClusterParameters,
): Promise<void> {
  const identity = await folder.identity();
  if (identity ? !identity.genesis.equals(exported.index.manifest.genesis) : await folder.hasChunks()) {
    throw new Refusal(
      'wrong_cluster',
      `${folder.path} holds the data of another cluster. Name an empty --data-dir.`,
    );
  }
  const key = config.clusterKeyFile
    ? await readKeyFile(config.clusterKeyFile, config.keyPasswordFile)
    : (await folder.key('cluster', config.keyPasswordFile)).key;
  if (!key.address.equals(wallet)) {
    throw new Refusal(
      'wrong_cluster',
      `An export holds no keys. Give the cluster key, whose address is ${hex0x(wallet)}, with --cluster-key-file.`,
    );
  }
}

/** The ledger goes last, so that no node starts on logs that are not whole yet. */
async function writeLogs(
  startup: Startup,
  bus: Bus,
  exported: ExportFolder & { index: ExportIndex },
  onProgress: RestoreOptions['onProgress'],
): Promise<void> {
  const logs = exported.index.manifest.logs
    .map(({ name, messages }) => ({ log: new StreamLog(bus, name), end: messages ?? 0 }))
    .reverse();
  const total = logs.reduce((sum, { end }) => sum + end, 0);
  for (const { log, end } of logs) await patiently(startup, () => resumePoint(log, exported, end));
  await patiently(startup, () => createLedger(startup, bus));
  let done = 0;
  for (const { log, end } of logs) {
    await patiently(startup, async () => {
      await createLog(startup.config, bus, log.name);
      for await (const { position, bytes } of exported.logs.read(
        log.name,
        await resumePoint(log, exported, end),
        end,
      )) {
        startup.signal.throwIfAborted();
        const events = attempt(() => eventsOf(openEntry(bytes), eventCodecOf(log.name) as Codec<SkepEvent>));
        const outcome = await log.append(
          position,
          bytes,
          events instanceof Refusal ? [] : events.flatMap(typesOf),
        );
        if (outcome !== 'appended')
          throw new Refusal(
            'unavailable',
            `Log ${log.name} did not take entry ${position}. Check NATS, and run this again.`,
          );
        onProgress(Math.min(++done, total), total);
      }
    });
  }
}

/** How much of the log the stream has already. Whatever it has must be the export's. */
async function resumePoint(log: StreamLog, exported: ExportFolder, end: number): Promise<number> {
  const { lastSequence = 0, dropped = 0 } = (await log.stream.state()) ?? {};
  const shared = Math.min(lastSequence, end);
  if (shared <= dropped) return shared;
  const [ours] = await collect(exported.logs.read(log.name, shared - 1, shared));
  if ((await log.stream.get(shared))?.bytes.equals(ours?.bytes ?? EMPTY)) return shared;
  throw new Refusal(
    'wrong_cluster',
    `NATS holds another history in ${log.stream.name}. Restore into an empty NATS, or under another --cluster.`,
  );
}
