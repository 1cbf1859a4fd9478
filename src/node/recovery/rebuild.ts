import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { Refusal } from '../../base/refusal.ts';
import type { AnyRunner } from '../../cluster/logs.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { renameDurably } from '../../storage/durable-file.ts';
import { DataFolder } from '../data-folder.ts';
import { openProjectionStore } from '../projection-store.ts';
import { type Environment, openEnvironment, type Startup, withRetries } from '../start/environment.ts';
import { Runners } from '../start/runners.ts';
import { Teardown } from '../start/teardown.ts';
import { hasReplayed, type LogHead, withOldProjections } from './log-heads.ts';
import { olderLog, readLogMark } from './log-mark.ts';

export type Rebuilt = {
  stateRoot: Buffer;
  entries: number;
  localstore: Pick<Localstore, 'totals' | 'indexDigest'>;
};
export type RebuildProgress = (done: number, total: number) => void;

/** Replays a stopped node's logs into new projections. The old ones go only once that has worked. */
export async function rebuild(startup: Startup, onProgress: RebuildProgress): Promise<Rebuilt> {
  if (!DataFolder.isNodeFolder(startup.config.dataDir)) {
    throw new Refusal(
      'bad_configuration',
      `${startup.config.dataDir} is no node's data folder. Check --data-dir.`,
    );
  }
  const folder = await DataFolder.lock(startup.config.dataDir);
  startup.teardown.add(() => folder.unlock());
  // Loading it also puts the native Keccak in place.
  await loadHasher();
  const environment = await openEnvironment(startup, folder);
  const [current, fresh] = [
    environment.folder.pathOf('projections'),
    environment.folder.pathOf('projections.new'),
  ];
  const old = folder.pathOf('projections.old');
  // No node reads these two. They are left by a rebuild that has not finished, or are no longer needed.
  const removeLeftovers = async (): Promise<void> => {
    for (const path of [fresh, old]) await rm(path, { recursive: true, force: true });
  };
  await removeLeftovers();
  startup.teardown.add(removeLeftovers);
  const mark = await readLogMark(folder);
  const seen = await withOldProjections(folder, async (projections) => projections?.heads ?? []);
  if (mark) seen.push(mark);

  const teardown = new Teardown((error) => startup.logger.error(error));
  const rebuilt = await replayInto(fresh, { ...startup, teardown }, environment, seen, onProgress).finally(
    () => teardown.run(),
  );
  // The replay has reached every entry that the old projections had seen. Without any, a start replays too.
  if (existsSync(current)) await renameDurably(current, old);
  await renameDurably(fresh, current);
  return rebuilt;
}

async function replayInto(
  directory: string,
  startup: Startup,
  environment: Environment,
  seen: LogHead[],
  onProgress: RebuildProgress,
): Promise<Rebuilt> {
  const store = await openProjectionStore(directory);
  startup.teardown.add(() => store.close());
  // Nothing is appended, so the cluster key is not needed.
  const { key } = await environment.folder.key('node', startup.config.keyPasswordFile);
  const runners = await Runners.open(startup, environment, store, { nodeKey: key, wallet: key });
  let entries = 0;
  const replay = async (runner: AnyRunner): Promise<void> => {
    const total = await withRetries(startup, () => runner.log.end());
    runner.advanced.subscribe(({ position }) => onProgress(position, total));
    await withRetries(startup, () => runner.sync());
    for (const head of seen.filter(({ log }) => log === runner.log.name))
      if (!(await hasReplayed(runner, head))) throw olderLog(head, 'The projections are left as they were.');
    entries += runner.cursor.size;
  };

  await replay(runners.ledgerRunner);
  const member = runners.ledger.roster.all.find(({ signer }) => environment.identity?.signer.equals(signer));
  if (!member)
    throw new Refusal('wrong_cluster', 'The ledger does not know this node. Restore it from a backup.');
  const { localstore, nodeRunner } = await runners.openLocalstore(member.overlay);
  for (const { runner } of (await runners.openLogs(nodeRunner)).shards) await replay(runner);
  await replay(nodeRunner);
  return { stateRoot: runners.ledger.stateRoot, entries, localstore };
}
