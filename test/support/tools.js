import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { Child } from '../../harness/processes.js';

/** Resolves with the standard output, and throws unless the command succeeds. */
export async function run(command, args, options) {
  const child = new Child(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const code = await child.exited;
  if (code !== 0)
    throw new Error(`${command} ${args.join(' ')} exited with ${code}:\n${child.stdout}${child.stderr}`);
  return child.stdout;
}

/** The folder that holds the real `nats` tool. */
export async function installNatsTool() {
  const GOBIN = scratchFolder();
  await run('go', ['install', 'github.com/nats-io/natscli/nats@v0.5.0'], { env: { GOBIN } });
  return GOBIN;
}

/** Installs packages from conda-forge with micromamba, and returns the folder that holds their programs. */
export async function installFromCondaForge(...packages) {
  const prefix = join(scratchFolder(), 'env');
  await run('micromamba', [
    'create',
    '--yes',
    '--prefix',
    prefix,
    '--override-channels',
    '--channel',
    'conda-forge',
    ...packages,
  ]);
  return join(prefix, 'bin');
}
