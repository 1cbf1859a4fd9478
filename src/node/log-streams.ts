import { setTimeout as delay } from 'node:timers/promises';
import type { Bus } from '../bus/bus.ts';
import { StreamLog } from '../events/log.ts';
import { LEDGER } from '../events/log-names.ts';
import { Refusal } from '../refusal.ts';
import type { Config } from './options.ts';
import type { Startup } from './site.ts';

const LOG_REPLICAS_DEFAULT = 3;
const THIRD_SERVER_WAIT_MS = 5000;

const DESCRIPTIONS: Record<string, string> = {
  ledger: 'Skep ledger: genesis, members, token, batches, streams and anchors',
  stamps: 'Skep stamps: batch slots, uploads, pins and tags',
  messages: 'Skep messages: accepted stream messages, as they were signed',
  node: "Skep node: one member's chunks and sync",
};

const describe = (log: string): string => DESCRIPTIONS[log.split('-')[0] as string] as string;

export async function createLedger({ config, logger }: Startup, bus: Bus): Promise<void> {
  const { stream } = new StreamLog(bus, LEDGER);
  const create = (replicas: number): Promise<boolean> => stream.create(describe(LEDGER), replicas);
  const wanted = config.logReplicas ?? (bus.clustered ? LOG_REPLICAS_DEFAULT : 1);
  for (const deadline = performance.now() + THIRD_SERVER_WAIT_MS; !(await create(wanted)); await delay(250)) {
    if (bus.clustered && performance.now() < deadline) continue;
    if (config.logReplicas || !(await create(2))) throw tooFewServers(wanted, 'bad_configuration');
    logger.warn('NATS has only two servers, so the logs have two replicas and need both for writes.');
    return;
  }
}

/** With as many replicas as the ledger has, unless told otherwise. */
export async function createLog(config: Config, bus: Bus, name: string): Promise<void> {
  const replicas = config.logReplicas ?? (await new StreamLog(bus, LEDGER).stream.state())?.replicas ?? 1;
  if (!(await new StreamLog(bus, name).stream.create(describe(name), replicas)))
    throw tooFewServers(replicas, 'unavailable');
}

function tooFewServers(replicas: number, reason: 'bad_configuration' | 'unavailable'): Refusal {
  return new Refusal(
    reason,
    `NATS has too few servers for ${replicas} replicas of a log. Start more, or lower --log-replicas.`,
  );
}
