import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Logger } from 'pino';
import { hex } from '../../base/bytes.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { readTextFile } from '../../base/text/user-files.ts';
import { Bus } from '../../bus/bus.ts';
import { EmbeddedServer } from '../../bus/embedded-server.ts';
import { Archives } from '../../cluster/archives.ts';
import { type Allocation, ledgerEvent } from '../../events/ledger.ts';
import { eventsOf, headerOf, openEntry } from '../../log/entry.ts';
import { LogArchive } from '../../log/log-archive.ts';
import { LEDGER } from '../../log/names.ts';
import type { StreamLog } from '../../log/stream-log.ts';
import type { Founding } from '../../projections/ledger/state-import.ts';
import { Freezer } from '../../storage/archive/freezer.ts';
import { saveNatsVariables } from '../config/nats-variables.ts';
import type { Config, NatsAddress } from '../config/options.ts';
import type { DataFolder, NodeIdentity } from '../data-folder.ts';
import { moveObstacle } from '../move/move-journal.ts';
import type { Teardown } from './teardown.ts';

export type Startup = { config: Config; logger: Logger; teardown: Teardown; signal: AbortSignal };

/** A locked data folder, and the NATS that holds its cluster. `founding` is null before genesis. */
export type Environment = {
  folder: DataFolder;
  identity: NodeIdentity | null;
  bus: Bus;
  natsUrl: string;
  archives: Archives;
  founding: (Founding & { allocation: Allocation }) | null;
};

const JETSTREAM_WAIT_MS = 30_000;
const STRAYS_BEFORE_GENESIS_MAX = 64;

/** Writes nothing to NATS or to the folder's data, so that a mismatch does no harm. */
export async function openEnvironment(startup: Startup, folder: DataFolder): Promise<Environment> {
  const { config, logger } = startup;
  const identity = await folder.identity();
  const cluster = config.cluster ?? identity?.cluster ?? 'main';
  if (identity && cluster !== identity.cluster) {
    throw foreignFolder(folder, `is named "${identity.cluster}", not "${cluster}"`);
  }
  if (identity && !config.natsUrl && !existsSync(folder.pathOf('nats'))) {
    throw foreignFolder(folder, 'has no embedded NATS store there');
  }
  const { bus, natsUrl } = await reachNats(startup, folder, cluster);
  const freezer = await Freezer.open(folder.pathOf('archive'));
  for (const repair of freezer.repairs) logger.warn(repair);
  const archives = new Archives(bus, new LogArchive(freezer));
  const founding = await withRetries(startup, () => readFounding(archives.log(LEDGER), identity !== null));
  if (identity && (founding === 'empty' || (founding && !founding.genesis.equals(identity.genesis)))) {
    const found = founding === 'empty' ? 'has no ledger for it' : `holds another, ${hex(founding.genesis)}`;
    throw foreignFolder(folder, `has the genesis ${hex(identity.genesis)}, but NATS at ${natsUrl} ${found}`);
  }
  return { folder, identity, bus, natsUrl, archives, founding: founding === 'empty' ? null : founding };
}

/** Connects to the configured servers, or starts the folder's own. It refuses if a move stands in the way. */
export async function reachNats(
  startup: Startup,
  folder: DataFolder | null,
  cluster: string,
): Promise<{ bus: Bus; natsUrl: string }> {
  const addresses = startup.config.natsUrl ?? [await startEmbedded(startup, folder as DataFolder)];
  const bus = await connectBus(startup.config, addresses, cluster);
  startup.teardown.add(() => bus.close());
  const obstacle = await withRetries(startup, () => moveObstacle(bus));
  if (obstacle) throw obstacle;
  if (folder) startup.teardown.add(await saveNatsVariables(folder, startup.config, addresses));
  return { bus, natsUrl: addresses.map(({ url }) => url).join(',') };
}

/** Waits out elections and servers that are still starting. */
export async function withRetries<T>({ logger, signal }: Startup, attempt: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + JETSTREAM_WAIT_MS;
  for (let failures = 0; ; failures++) {
    signal.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      if (!isRefusal(error, 'unavailable', 'outcome_unknown') || performance.now() > deadline) throw error;
      if (failures === 3) logger.warn(`Waiting for JetStream. ${error.message}`);
      await delay(250);
    }
  }
}

export async function startEmbedded(
  { config, logger, teardown }: Startup,
  folder: DataFolder,
): Promise<NatsAddress> {
  const server = await EmbeddedServer.start(folder.pathOf('nats'), config.natsPort, logger);
  teardown.add(() => server.stop());
  return { url: server.url, user: server.user, password: server.password };
}

export async function connectBus(config: Config, addresses: NatsAddress[], cluster: string): Promise<Bus> {
  const { natsCreds, natsTlsCa: caFile, natsTlsCert: certFile, natsTlsKey: keyFile } = config;
  const { user, password, token } = addresses.find((address) => address.user ?? address.token) ?? {};
  const wantsTls = caFile ?? certFile ?? addresses.find(({ url }) => url.startsWith('tls:'));
  return Bus.connect({
    urls: addresses.map(({ url }) => url),
    cluster,
    jetStreamPrefix: config.natsUrl && config.natsJsPrefix,
    user,
    password,
    token,
    credentials: natsCreds && config.natsUrl ? await readTextFile(natsCreds, 'NATS credentials') : undefined,
    tls: wantsTls ? { caFile, certFile, keyFile } : undefined,
  });
}

/**
 * A first look at the ledger. Null if it has messages but no genesis, which replay then explains. A
 * member does not wait for a genesis that is archived elsewhere: it checks the head that it remembers.
 */
export async function readFounding(
  ledger: StreamLog,
  isMember: boolean,
): Promise<Environment['founding'] | 'empty'> {
  const { lastSequence: messages = 0, dropped = 0 } = (await ledger.stream.state()) ?? {};
  if (messages === 0) return 'empty';
  if (isMember && dropped > 0)
    return readFounding(ledger, false).catch((error) =>
      isRefusal(error, 'unavailable') ? null : Promise.reject(error),
    );
  for await (const { bytes } of ledger.read(0, Math.min(messages, STRAYS_BEFORE_GENESIS_MAX))) {
    try {
      const entry = bytes && openEntry(bytes);
      const [event] = entry ? eventsOf(entry, ledgerEvent) : [];
      if (entry && event?.type === 'ClusterFounded' && event.parameters.wallet.equals(entry.signer)) {
        return { ...event, genesis: entry.hash, header: entry.header, foundedAt: headerOf(entry).time };
      }
    } catch (error) {
      if (!isRefusal(error)) throw error;
    }
  }
  return null;
}

function foreignFolder(folder: DataFolder, problem: string): Refusal {
  const remedy =
    'Check --nats-url, --cluster and --data-dir. If its streams were lost, restore them from a backup.';
  return new Refusal('wrong_cluster', `${folder.path} belongs to a cluster that ${problem}. ${remedy}`);
}
