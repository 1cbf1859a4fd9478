import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { extract } from 'tar';
import { scratchFolder } from '../../harness/cleanup.js';
import { run } from './tools.js';

const COMMIT = 'fa3cbe038bf9b3310e9262fea6e608c281f98cc3';

/** Builds release 1 from the project's history, unless SKEP_TEST_RELEASE_1 names a built copy. */
export async function buildRelease1() {
  const folder = process.env.SKEP_TEST_RELEASE_1 ?? (await build());
  return {
    program: join(folder, 'bin', 'skep.js'),
    library: await import(pathToFileURL(join(folder, 'dist', 'client', 'index.js'))),
  };
}

async function build() {
  const [file, cwd] = [join(scratchFolder(), 'release.tar'), scratchFolder()];
  await run('git', ['archive', '--output', file, COMMIT]);
  await extract({ file, cwd });
  await run(process.execPath, ['scripts/setup.js'], { cwd });
  return cwd;
}
