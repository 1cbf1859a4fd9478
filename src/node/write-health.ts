import type { Parts } from '../actors/shared/parts.ts';
import { crashRiskOf } from '../bus/server-version.ts';
import { watchWrites } from '../bus/write-watch.ts';
import { StreamLog } from '../events/log.ts';
import { LEDGER } from '../events/log-names.ts';

/** Watches whether the logs that this node writes to take writes. The result stops it. */
export function watchLogs({ messenger: { bus }, runners, logger }: Parts): () => void {
  const risk = crashRiskOf(bus.serverVersion);
  if (risk) logger.warn(risk);
  const streams = [...new Set([LEDGER, ...runners.keys()])].map((log) => new StreamLog(bus, log).stream);
  return watchWrites(bus, streams, logger);
}
