import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, quote, Refusal } from '../../base/refusal.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import type { DataFolder } from '../data-folder.ts';
import type { Config, NatsAddress } from './options.ts';

// What the `nats` tool needs to connect as a node does. It holds a password, so it goes by way of a
// file that only the node's user can read, and never through the API.

const FILE_NAME = 'nats-variables.json';

/** The addresses as --nats-url takes them, credentials included. */
export function natsUrlOf(addresses: NatsAddress[]): string {
  const urls = addresses.map(({ url, user, password, token }) => {
    const secret = (user === undefined ? [token] : [user, password]).flatMap((part) => part ?? []);
    return secret.length > 0
      ? url.replace('://', () => `://${secret.map(encodeURIComponent).join(':')}@`)
      : url;
  });
  return urls.join(',');
}

/** The result removes the file again. */
export async function saveNatsVariables(
  folder: DataFolder,
  config: Config,
  addresses: NatsAddress[],
): Promise<() => Promise<void>> {
  const variables = {
    NATS_URL: natsUrlOf(addresses),
    NATS_CREDS: config.natsUrl && config.natsCreds,
    NATS_CA: config.natsTlsCa,
    NATS_CERT: config.natsTlsCert,
    NATS_KEY: config.natsTlsKey,
  };
  const path = join(folder.path, FILE_NAME);
  // The file only describes a running node, and each start writes it anew.
  const remove = (): Promise<void> => rm(path, { force: true });
  await writeFile(path, JSON.stringify(variables), { mode: 0o600 }).catch((cause) => {
    // A node with a full disk must still start and serve reads. Only "skep nats-env" needs the file.
    if (codeOf(cause) === 'ENOSPC' || codeOf(cause) === 'EDQUOT') return remove();
    throw fileRefusal('write', path, cause);
  });
  return remove;
}

export async function readNatsVariables(dataDir: string): Promise<Record<string, string>> {
  const path = join(dataDir, FILE_NAME);
  try {
    return JSON.parse(await readFile(path, 'utf8'));
  } catch (cause) {
    if (codeOf(cause) !== 'ENOENT') throw fileRefusal('read', path, cause);
    const remedy =
      "Run this on the node's machine while the node runs, and check --data-dir or --api. A node that started on a full disk must be restarted first.";
    throw new Refusal('not_found', `No node is running in ${quote(dataDir, 300)}. ${remedy}`, { cause });
  }
}
