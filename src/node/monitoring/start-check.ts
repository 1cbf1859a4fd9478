import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import type { Refusal } from '../../base/refusal.ts';
import { asValue } from '../../base/refusal.ts';
import type { Config } from '../config/options.ts';
import { DataFolder } from '../data-folder.ts';
import { openEnvironment } from '../start/environment.ts';
import { Teardown } from '../start/teardown.ts';

/** Takes a start as far as it goes without writing to a log, and returns what would stop it. */
export async function obstacleInFolder(config: Config): Promise<Refusal | null> {
  const { dataDir } = config;
  const isUsed = DataFolder.isNodeFolder(dataDir) || existsSync(join(dataDir, 'restoring'));
  // A start makes a missing folder, and a check must not.
  if (!isUsed && (!existsSync(dataDir) || statSync(dataDir).isDirectory())) return null;
  const teardown = new Teardown(() => {});
  const startup = {
    config,
    logger: pino({ level: 'silent' }),
    teardown,
    signal: new AbortController().signal,
  };
  try {
    const folder = await DataFolder.lockForRestore(dataDir);
    teardown.add(() => folder.unlock());
    if (folder.unfinishedRestore) return folder.unfinishedRestore;
    await openEnvironment(startup, folder);
    return null;
  } catch (error) {
    return asValue(error);
  } finally {
    await teardown.run();
  }
}
