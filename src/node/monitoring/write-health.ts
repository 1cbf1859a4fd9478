import type { Parts } from '../../actors/parts.ts';
import { crashRiskOf } from '../../bus/server-version.ts';
import type { WriteFailures } from '../../bus/write-failures.ts';
import { watchWrites } from '../../bus/write-watch.ts';
import { LEDGER } from '../../events/log-names.ts';
import { StreamLog } from '../../log/stream-log.ts';

const PROJECTION_CHECK_MS = 500;

/** Watches whether the logs that this node writes to take writes. The result stops it. */
export function watchLogs(parts: Parts): () => void {
  const {
    messenger: { bus },
    runners,
    logger,
  } = parts;
  const risk = crashRiskOf(bus.serverVersion);
  if (risk) logger.warn(risk);
  const streams = [...new Set([LEDGER, ...runners.keys()])].map((log) => new StreamLog(bus, log).stream);
  const stopWatch = watchWrites(bus, streams, logger);
  const timer = setInterval(() => checkProjections(parts, bus.writeFailures), PROJECTION_CHECK_MS);
  return () => {
    clearInterval(timer);
    stopWatch();
  };
}

/** An entry that NATS took and this node could not apply stops its writes too, until a new try succeeds. */
function checkProjections(
  { ledgerRunner, nodeRunner, shards, messageLogs }: Parts,
  failures: WriteFailures,
): void {
  for (const runner of [
    ledgerRunner,
    nodeRunner,
    ...[...shards, ...messageLogs].map(({ runner }) => runner),
  ]) {
    const [key, refusal] = [`projection of ${runner.log.name}`, runner.storeFailure];
    if (refusal) {
      failures.record(key, { refusal, isLasting: true, bytes: 0 }, performance.now());
      runner.sync().catch(() => {}); // `storeFailure` tells how it went.
    } else {
      failures.clear(key);
    }
  }
}
