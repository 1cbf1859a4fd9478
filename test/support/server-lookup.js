import { execFileSync } from 'node:child_process';
import { realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { Child } from '../../harness/processes.js';

const MODULE = new URL('../../dist/bus/server-binary.js', import.meta.url);
const LOOK_UP = `import('${MODULE}').then(({ findServerBinary }) => findServerBinary(console.error))
  .then(console.log, (error) => { console.error(error.message); process.exitCode = 1; })`;

/** A machine with an empty cache, whose PATH holds only Node and the named programs. */
export function machineWith(...programs) {
  const [bin, cacheHome] = [scratchFolder(), scratchFolder()];
  symlinkSync(process.execPath, join(bin, 'node'));
  for (const name of programs) {
    const path = execFileSync('sh', ['-c', `command -v ${name}`], { encoding: 'utf8' }).trim();
    symlinkSync(realpathSync(path), join(bin, name));
  }
  const env = { PATH: bin, XDG_CACHE_HOME: cacheHome, SKEP_NATS_SERVER: '' };
  return {
    env,
    cache: join(cacheHome, 'skep'),

    /** Puts a shell script on PATH, and returns its path. */
    script(name, text) {
      writeFileSync(join(bin, name), `#!/bin/sh\n${text}\n`, { mode: 0o755 });
      return join(bin, name);
    },

    /** Looks for nats-server in a process of its own, as a start does. */
    async lookUp(changes = {}) {
      const child = new Child(process.execPath, ['-e', LOOK_UP], { env: { ...env, ...changes } });
      return { code: await child.exited, path: child.stdout.trim(), said: child.stderr };
    },
  };
}
