import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, quote, Refusal } from '../refusal.ts';
import { fileRefusal } from '../user-files.ts';
import type { DataFolder } from './data-folder.ts';
import type { Config, NatsAddress } from './options.ts';

// What the `nats` tool needs to connect as a node does. It holds a password, so it goes by way of a
// file that only the node's user can read, and never through the API.

const FILE_NAME = 'nats-variables.json';

/** The result removes the file again. */
export async function saveNatsVariables(
  folder: DataFolder,
  config: Config,
  addresses: NatsAddress[],
): Promise<() => Promise<void>> {
  const urls = addresses.map(({ url, user, password, token }) => {
    const secret = (user === undefined ? [token] : [user, password]).flatMap((part) => part ?? []);
    return secret.length > 0
      ? url.replace('://', () => `://${secret.map(encodeURIComponent).join(':')}@`)
      : url;
  });
  const variables = {
    NATS_URL: urls.join(','),
    NATS_CREDS: config.natsUrl && config.natsCreds,
    NATS_CA: config.natsTlsCa,
    NATS_CERT: config.natsTlsCert,
    NATS_KEY: config.natsTlsKey,
  };
  const path = join(folder.path, FILE_NAME);
  await writeFile(path, JSON.stringify(variables), { mode: 0o600 }).catch((cause) => {
    throw fileRefusal('write', path, cause);
  });
  return () => rm(path, { force: true });
}

export async function readNatsVariables(dataDir: string): Promise<Record<string, string>> {
  const path = join(dataDir, FILE_NAME);
  try {
    return JSON.parse(await readFile(path, 'utf8'));
  } catch (cause) {
    if (codeOf(cause) !== 'ENOENT') throw fileRefusal('read', path, cause);
    const remedy = "Run this on the node's machine while the node runs, and check --data-dir or --api.";
    throw new Refusal('not_found', `No node is running in ${quote(dataDir, 300)}. ${remedy}`, { cause });
  }
}
