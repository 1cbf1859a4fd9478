import { readFile } from 'node:fs/promises';
import { audit } from '../../audit/audit.ts';
import { type Export, ExportFolder } from '../../audit/export-folder.ts';
import { exportedLength } from '../../audit/exported-state.ts';
import { hex, hex0x } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import type { ClusterParameters, LedgerEvent } from '../../events/ledger.ts';
import { isNodeLog } from '../../events/localstore.ts';
import { LEDGER } from '../../log/names.ts';
import { entriesOf } from '../../projections/read-entries.ts';
import { renameDurably, writeDurably } from '../../storage/durable-file.ts';
import { readKeyFile } from '../config/key-files.ts';
import { DataFolder } from '../data-folder.ts';
import { openEnvironment, reachNats, type Startup, withRetries } from '../start/environment.ts';
import { Teardown } from '../start/teardown.ts';
import { clearFolder, folderAhead, isLaterDataInNats, type SetAside } from './clear-folder.ts';
import { type Comparison, findLaterData, isAhead, type LaterData } from './later-data.ts';
import { requireNoLaterLocks } from './later-locks.ts';
import { requireMembersLost } from './lost-members.ts';
import { compareLogs, writeLogs } from './restore-logs.ts';
import type { RestoreOptions } from './restore-node.ts';
import { fillNode, type RestoredNode } from './restore-node.ts';

export type RestoreReport = {
  genesis: string;
  stateRoot: string;
  cluster: string;
  entries: number;
  /** Entries of the logs that all members share, which NATS had beyond the export's. They are kept. */
  laterEntries: number;
  setAside: SetAside | null;
  node: RestoredNode | null;
};

/** A data folder to fill. `isRepeat` means that no node has run in it since a restore of the same export. */
type Target = Comparison & { later: LaterData; isRepeat: boolean };

/**
 * Audits an export, writes its logs into NATS, and with `fillsNode` its chunks into the data folder. It can
 * be run again.
 */
export async function restore(startup: Startup, options: RestoreOptions): Promise<RestoreReport> {
  const { config, teardown } = startup;
  const exported = await ExportFolder.open(options.from);
  const { parameters } = await foundingOf(exported);
  const folder = options.fillsNode ? await DataFolder.lockForRestore(config.dataDir) : null;
  teardown.add(() => folder?.unlock());
  if (folder) await requireFit(startup, folder, exported, parameters);
  const { genesis, stateRoot, entries } = await requireSound(startup, exported, options);
  const target = folder && (await examineTarget(startup, folder, exported));
  if (target && isAhead(target.later) && !options.setAside && !target.isRepeat)
    throw folderAhead(target.folder, target.later);

  const cluster = config.cluster ?? (await folder?.identity())?.cluster ?? parameters.name;
  const writing = new Teardown((error) => startup.logger.error(error));
  const written = await reachNats({ ...startup, teardown: writing }, folder, cluster)
    .then(({ bus }) => restoreLogs(startup, bus, exported, target, options))
    .finally(() => writing.run());

  const environment =
    folder && (await openEnvironment({ ...startup, config: { ...config, cluster } }, folder));
  const node = environment && (await fillNode(startup, environment, exported, options));
  if (folder) await renameDurably(folder.pathOf('restoring'), folder.pathOf('restored'));
  return { genesis: String(genesis), stateRoot: String(stateRoot), cluster, entries, ...written, node };
}

/** Makes the checks that need NATS, and then the first changes. */
async function restoreLogs(
  startup: Startup,
  bus: Bus,
  exported: Export,
  target: Target | null,
  options: RestoreOptions,
): Promise<Pick<RestoreReport, 'laterEntries' | 'setAside'>> {
  const surplus = await compareLogs(startup, bus, exported);
  if (target) {
    const { folder, later, ownLog, isRepeat } = target;
    if (isAhead(later) && !(await withRetries(startup, () => isLaterDataInNats(bus, later)))) {
      if (!options.setAside) throw folderAhead(folder, later);
      await requireNoLaterLocks(target);
    }
    const hasJoined = !isRepeat && DataFolder.isNodeFolder(folder.path);
    if (!ownLog)
      await requireMembersLost(bus, exported, { surplus, hasJoined, isSure: options.removeMembers });
    await writeDurably(folder.pathOf('restoring'), nameOf(exported));
  }
  await writeLogs(startup, bus, exported, options.onProgress);
  return {
    laterEntries: [...surplus].reduce((sum, [log, count]) => sum + (isNodeLog(log) ? 0 : count), 0),
    setAside: target && (await clearFolder(bus, target, target.later)),
  };
}

/** The manifest's signature covers where every log ends. */
function nameOf({ index }: Export): string {
  return `${hex(index.manifest.signature)}\n`;
}

async function examineTarget({ config }: Startup, folder: DataFolder, exported: Export): Promise<Target> {
  const { key } = await folder.key('node', config.keyPasswordFile);
  const comparison = { folder, exported, ownLog: await nodeLogOf(exported, key.address) };
  const read = (part: 'restoring' | 'restored'): Promise<string> =>
    readFile(folder.pathOf(part), 'utf8').catch(() => '');
  const isRepeat = ((await read('restoring')) || (await read('restored'))) === nameOf(exported);
  return { ...comparison, later: await findLaterData(comparison), isRepeat };
}

/** Only its owner signs the entries of a node's log. */
async function nodeLogOf(exported: Export, signer: Buffer): Promise<string | null> {
  for (const { name, messages } of exported.index.manifest.logs.filter(({ name }) => isNodeLog(name))) {
    for await (const { header } of entriesOf(exported.asSource().log(name), 0, messages ?? 0)) {
      if (header.signer.equals(signer)) return name;
      break;
    }
  }
  return null;
}

async function foundingOf(exported: Export): Promise<LedgerEvent<'ClusterFounded'>> {
  for await (const { events } of entriesOf(
    exported.asSource().log(LEDGER),
    0,
    exportedLength(exported, LEDGER),
  ))
    if (events[0]?.type === 'ClusterFounded') return events[0];
  throw new Refusal('archive_damaged', 'The export has no genesis. See "skep audit --archive".');
}

async function requireSound(
  { signal }: Startup,
  exported: Export,
  { genesis, onProgress, despiteFindings }: RestoreOptions,
): ReturnType<typeof audit> {
  const report = await audit(exported.asSource(), { genesis, signal, onProgress });
  // A stray, or a chunk that was lost before, is no reason to give up the rest.
  const fatal =
    report.logs.some(({ root }) => root === null) || report.findings.some(({ log }) => log === 'chunks');
  const [first] = report.findings;
  if (first && (fatal || !despiteFindings)) {
    const remedy = `See "skep audit --archive"${fatal ? '' : ', or restore it as it is with --despite-findings'}.`;
    throw new Refusal(
      'archive_damaged',
      `The export does not pass its audit, at index ${first.index} of ${first.log}. ${first.problem} ${remedy}`,
    );
  }
  return report;
}

/** Before anything is written. */
async function requireFit(
  { config }: Startup,
  folder: DataFolder,
  exported: Export,
  { wallet }: ClusterParameters,
): Promise<void> {
  const identity = await folder.identity();
  if (identity ? !identity.genesis.equals(exported.index.manifest.genesis) : await folder.hasChunks()) {
    throw new Refusal(
      'wrong_cluster',
      `${folder.path} holds the data of another cluster. Name an empty --data-dir.`,
    );
  }
  if (identity && (config.cluster ?? identity.cluster) !== identity.cluster) {
    const problem = `${folder.path} belongs to a cluster that is named "${identity.cluster}".`;
    throw new Refusal('wrong_cluster', `${problem} Leave --cluster out, or name an empty --data-dir.`);
  }
  if (identity && !identity.signer.equals((await folder.key('node', config.keyPasswordFile)).key.address)) {
    const problem = `keys/node.key in ${folder.path} is missing or is another node's.`;
    throw new Refusal('wrong_cluster', `${problem} Put it back, or name an empty --data-dir.`);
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
