import { setTimeout as delay } from 'node:timers/promises';
import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import { VERSION } from '../../base/version.ts';
import type { Bus } from '../../bus/bus.ts';
import type { NodeRunner } from '../../cluster/logs.ts';
import { proposeArea } from '../../cluster/proposals.ts';
import type { Halts } from '../../log/halts.ts';
import type { LogMark } from '../recovery/log-mark.ts';
import { type Startup, withRetries } from './environment.ts';

const RETRY_MS = 1000;

/**
 * Appends to the node's log before any slot is given back, since an append of the last process could
 * still succeed and name one. False if that failed and the node starts all the same, so that it can be read.
 */
export async function fence(
  startup: Startup,
  bus: Bus,
  halts: Halts,
  nodeRunner: NodeRunner,
  mark: LogMark,
): Promise<boolean> {
  try {
    await withRetries(startup, () => nodeRunner.sync());
    await mark.requireReached();
    await withRetries(startup, () => recordStart(nodeRunner));
    return true;
  } catch (cause) {
    if (isRefusal(cause, 'storage_full')) {
      // NATS has answered this append, so it has dealt with all that the last process sent before it.
      startup.logger.warn(`The node starts, but its writes fail. ${cause.message}`);
      recordStartLater(startup, bus, nodeRunner);
    } else if (isRefusal(cause, 'log_halted')) {
      halts.set('start', new Refusal('log_halted', `${cause.message} Then restart this node.`, { cause }));
    } else {
      throw cause;
    }
    return false;
  }
}

async function recordStart(nodeRunner: NodeRunner): Promise<void> {
  await nodeRunner.sync();
  await Promise.all([
    nodeRunner.submit(() => ({ type: 'NodeStarted', version: VERSION })),
    nodeRunner.submit(proposeArea),
  ]);
}

function recordStartLater({ teardown, logger }: Startup, bus: Bus, nodeRunner: NodeRunner): void {
  const stopping = new AbortController();
  teardown.add(() => stopping.abort());
  async function retry(): Promise<void> {
    do await delay(RETRY_MS, null, { signal: stopping.signal });
    while (bus.writeFailures.problem || (await recordStart(nodeRunner).catch(asValue)));
  }
  retry().catch(
    (error) => stopping.signal.aborted || logger.error({ err: error }, 'The start was not recorded'),
  );
}
