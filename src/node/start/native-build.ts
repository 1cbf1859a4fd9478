import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Logger } from 'pino';
import { addonPlaces } from '../../base/native/addon.ts';
import { messageOf } from '../../base/refusal.ts';
import { PACKAGE_ROOT } from '../../base/version.ts';

/** npm may run no install script, so an installed Skep compiles its hasher at the first start. */
export async function buildNativeHasherOnce(logger: Logger): Promise<void> {
  const places = addonPlaces();
  if (places.some(existsSync)) return;
  const script = join(PACKAGE_ROOT, 'native', 'build.js');
  const { stderr } = await promisify(execFile)(process.execPath, [script, places[1]]).catch((error) => ({
    stderr: messageOf(error),
  }));
  if (stderr) logger.warn(stderr.trim());
}
