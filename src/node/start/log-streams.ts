import { setTimeout as delay } from 'node:timers/promises';
import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import type { JetStream } from '../../bus/jetstream.ts';
import { crashRiskOf } from '../../bus/server-version.ts';
import { LEDGER } from '../../events/log-names.ts';
import { StreamLog } from '../../log/stream-log.ts';
import type { Config } from '../config/options.ts';
import type { Startup } from './environment.ts';

const LOG_REPLICAS_DEFAULT = 3;
const LOG_BYTES_MIN = 2 ** 20;
const THIRD_SERVER_WAIT_MS = 5000;

const DESCRIPTIONS: Record<string, string> = {
  ledger: 'Skep ledger: genesis, members, token, batches, streams and anchors',
  stamps: 'Skep stamps: batch slots, uploads, pins and tags',
  messages: 'Skep messages: accepted stream messages, as they were signed',
  node: "Skep node: one member's chunks and sync",
};

const describe = (log: string): string => DESCRIPTIONS[log.split('-')[0] as string] as string;

/** The first step of founding, restoring or moving a cluster, none of which may use an unsafe server. */
export async function createLedger(startup: Startup, bus: Bus): Promise<void> {
  await createReplicated(startup, bus, new StreamLog(bus, LEDGER).stream, describe(LEDGER));
}

/**
 * Creates a stream with as many replicas as were asked for, or else as the servers allow, up to three.
 * `bytesMax` stands in for --log-max-bytes where that is given, for a stream that needs less than a log.
 */
export async function createReplicated(
  { config, logger }: Startup,
  bus: Bus,
  stream: JetStream,
  description: string,
  bytesMax?: number,
): Promise<void> {
  const risk = crashRiskOf(bus.serverVersion);
  if (risk) throw new Refusal('bad_configuration', `${risk} Skep puts no cluster on it.`);
  const limit = maxBytesOf(config) && (bytesMax ?? config.logMaxBytes);
  const create = (replicas: number): Promise<boolean> => stream.create(description, replicas, limit);
  const wanted = config.logReplicas ?? (bus.mayBeClustered ? LOG_REPLICAS_DEFAULT : 1);
  for (const deadline = performance.now() + THIRD_SERVER_WAIT_MS; ; await delay(250)) {
    const outcome = await stream.tryCreate(description, wanted, limit).catch(asValue);
    if (outcome === 'exists') return;
    // A lone server counts three replicas against the account's limits before it sees that it has one.
    const isOverLimit = isRefusal(outcome, 'storage_full', 'bad_configuration');
    const isAlone = outcome === 'not_clustered' || (isOverLimit && bus.isLeaf);
    if (isAlone && !config.logReplicas && (await create(1))) return;
    if (outcome instanceof Refusal) throw outcome;
    if (isAlone) throw tooFewServers(wanted, 'bad_configuration');
    if (performance.now() > deadline) break;
  }
  if (config.logReplicas || !(await create(2))) throw tooFewServers(wanted, 'bad_configuration');
  logger.warn('NATS has only two servers, so the logs have two replicas and need both for writes.');
}

/** With the replicas and the size limit that the ledger has, unless told otherwise. */
export async function createLog(config: Config, bus: Bus, name: string): Promise<void> {
  const ledger = await new StreamLog(bus, LEDGER).stream.state();
  const replicas = config.logReplicas ?? ledger?.replicas ?? 1;
  const { stream } = new StreamLog(bus, name);
  if (!(await stream.create(describe(name), replicas, maxBytesOf(config) ?? ledger?.maxBytes)))
    throw tooFewServers(replicas, 'unavailable');
}

function maxBytesOf({ logMaxBytes }: Config): number | undefined {
  if (logMaxBytes === undefined || logMaxBytes >= LOG_BYTES_MIN) return logMaxBytes;
  const problem = `--log-max-bytes is ${logMaxBytes} bytes, which may not hold a single entry.`;
  throw new Refusal('bad_configuration', `${problem} Give at least 1MiB.`);
}

function tooFewServers(replicas: number, reason: 'bad_configuration' | 'unavailable'): Refusal {
  return new Refusal(
    reason,
    `NATS has too few servers for ${replicas} replicas of a log. Start more, or lower --log-replicas.`,
  );
}
