import { setTimeout as delay } from 'node:timers/promises';
import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import type { JetStream } from '../../bus/jetstream.ts';
import { crashRiskOf } from '../../bus/server-version.ts';
import { createLogStream, describeLog, tooFewServers } from '../../cluster/log-streams.ts';
import { LEDGER } from '../../log/names.ts';
import { StreamLog } from '../../log/stream-log.ts';
import type { Config } from '../config/options.ts';
import type { Startup } from './environment.ts';

const LOG_REPLICAS_DEFAULT = 3;
const LOG_BYTES_MIN = 2 ** 20;
const THIRD_SERVER_WAIT_MS = 5000;

/** The first step of founding, restoring or moving a cluster, none of which may use an unsafe server. */
export async function createLedger(startup: Startup, bus: Bus): Promise<void> {
  await createReplicated(startup, bus, new StreamLog(bus, LEDGER).stream, describeLog(LEDGER));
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
export function createLog(config: Config, bus: Bus, name: string): Promise<void> {
  return createLogStream(bus, name, { replicas: config.logReplicas, maxBytes: maxBytesOf(config) });
}

function maxBytesOf({ logMaxBytes }: Config): number | undefined {
  if (logMaxBytes === undefined || logMaxBytes >= LOG_BYTES_MIN) return logMaxBytes;
  const problem = `--log-max-bytes is ${logMaxBytes} bytes, which may not hold a single entry.`;
  throw new Refusal('bad_configuration', `${problem} Give at least 1MiB.`);
}
