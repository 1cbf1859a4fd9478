import { Refusal } from '../base/refusal.ts';
import type { Bus } from '../bus/bus.ts';
import type { ClusterParameters } from '../events/ledger.ts';
import { LEDGER } from '../log/names.ts';
import { StreamLog } from '../log/stream-log.ts';
import { kindOf, shardLogsOf } from '../projections/log-kinds.ts';

export function describeLog(log: string): string {
  const kind = kindOf(log);
  return `Skep ${kind?.name}: ${kind?.contents}`;
}

/** With the replicas and the size limit that the ledger has, unless told otherwise. It may exist already. */
export async function createLogStream(
  bus: Bus,
  log: string,
  given: { replicas?: number | undefined; maxBytes?: number | undefined } = {},
): Promise<void> {
  const ledger = await new StreamLog(bus, LEDGER).stream.state();
  const replicas = given.replicas ?? ledger?.replicas ?? 1;
  const { stream } = new StreamLog(bus, log);
  if (!(await stream.create(describeLog(log), replicas, given.maxBytes ?? ledger?.maxBytes)))
    throw tooFewServers(replicas, 'unavailable');
}

/** The logs that an upgrade to this version brings. Their streams must exist before it is appended. */
export function logsAddedBy(cluster: ClusterParameters, rulesVersion: number): string[] {
  return shardLogsOf({ cluster, rulesVersion }).flatMap(({ log, kind }) =>
    kind.events.since === rulesVersion ? log : [],
  );
}

export function tooFewServers(replicas: number, reason: 'bad_configuration' | 'unavailable'): Refusal {
  return new Refusal(
    reason,
    `NATS has too few servers for ${replicas} replicas of a log. Start more, or lower --log-replicas.`,
  );
}
