// npm run demo [-- PATH]: three nodes store a file or folder, one is killed, and the content and the audit hold.
import { createHash } from 'node:crypto';
import { createReadStream, readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { scratchFolder, withCleanup } from './cleanup.js';
import { Cluster } from './cluster.js';

const file = process.argv[2] ? resolve(process.env.INIT_CWD ?? '.', process.argv[2]) : process.execPath;

/** Of a file, or of the names and contents of a folder's files. */
async function sha256Of(path) {
  if (statSync(path).isDirectory()) {
    const hash = createHash('sha256');
    for (const entry of readdirSync(path, { withFileTypes: true }).sort((one, other) =>
      one.name.localeCompare(other.name),
    ))
      hash.update(`${entry.name}\0${entry.isSymbolicLink() ? '' : await sha256Of(join(path, entry.name))}`);
    return hash.digest('hex');
  }
  const hash = createHash('sha256');
  await pipeline(createReadStream(path), hash);
  return hash.digest('hex');
}

async function show(node, ...args) {
  console.log(`\n$ skep ${args.join(' ')} --api ${node.api}`);
  const { code, stdout, stderr } = await node.skep(...args);
  process.stdout.write(stderr + stdout);
  if (code !== 0) throw new Error(`"skep ${args[0]}" exited with ${code}.`);
  return stdout.trim();
}

async function demo() {
  console.log('Starting a NATS server and three nodes in a temporary folder…');
  const cluster = await Cluster.start(3);
  const [first, second, third] = cluster.nodes;
  const reference = await show(first, 'put', file);
  await cluster.settled();
  await show(second, 'member', 'list');

  console.log(`\nKilling the node that took the upload, ${first.overlay.slice(0, 16)}, with SIGKILL.`);
  await first.kill();
  const copy = join(scratchFolder(), 'copy');
  await show(second, 'get', reference, '-o', copy);
  if ((await sha256Of(copy)) !== (await sha256Of(file)))
    throw new Error('The copy differs from the original.');
  console.log('The copy has the SHA-256 of the original.');
  await show(third, 'audit');
}

try {
  await withCleanup(demo);
  console.log('\nAll processes are stopped and the temporary folder is removed.');
} catch (error) {
  console.error(`\nThe demo failed: ${error.message}`);
  process.exitCode = 1;
}
