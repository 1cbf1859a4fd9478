import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { skep } from '../../harness/node.js';

export const scratchPath = (name = 'file') => join(scratchFolder(), name);

/** Runs `skep receipt`. The result has the file's `path`, and `verify` to run `skep verify --json` on it. */
export async function receiptFrom(node, ...args) {
  const [path, { genesis }] = [scratchPath('receipt.json'), await node.status()];
  const made = await node.skep('receipt', ...args, '-o', path);
  const verifyAsText = (...flags) => skep(['verify', path, '--genesis', genesis, ...flags]);
  return { ...made, path, verifyAsText, verify: (...flags) => verifyAsText(...flags, '--json') };
}
