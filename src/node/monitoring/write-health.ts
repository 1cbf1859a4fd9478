import type { JetStream } from '../../bus/jetstream.ts';
import { crashRiskOf } from '../../bus/server-version.ts';
import type { WriteFailures } from '../../bus/write-failures.ts';
import { watchWrites } from '../../bus/write-watch.ts';
import type { Logs } from '../../cluster/logs.ts';
import { StreamLog } from '../../log/stream-log.ts';
import type { Services } from '../services.ts';

const PROJECTION_CHECK_MS = 500;

/** Watches whether the logs that this node writes to take writes. The result stops it. */
export function watchLogs(services: Services): () => void {
  const {
    messenger: { bus },
    logs,
    logger,
  } = services;
  const risk = crashRiskOf(bus.serverVersion);
  if (risk) logger.warn(risk);
  const streams = (): JetStream[] => logs.runners.map(({ log }) => new StreamLog(bus, log.name).stream);
  const stopWatch = watchWrites(bus, streams, logger);
  const timer = setInterval(() => checkProjections(logs, bus.writeFailures), PROJECTION_CHECK_MS);
  return () => {
    clearInterval(timer);
    stopWatch();
  };
}

/** An entry that NATS took and this node could not apply stops its writes too, until a new try succeeds. */
function checkProjections(logs: Logs, failures: WriteFailures): void {
  for (const runner of logs.runners) {
    const [key, refusal] = [`projection of ${runner.log.name}`, runner.storeFailure];
    if (refusal) {
      failures.record(key, { refusal, isLasting: true, bytes: 0 }, performance.now());
      runner.sync().catch(() => {}); // `storeFailure` tells how it went.
    } else {
      failures.clear(key);
    }
  }
}
