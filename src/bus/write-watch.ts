import { setTimeout as delay } from 'node:timers/promises';
import type { Logger } from 'pino';
import { at } from '../base/collections.ts';
import { asValue, Refusal } from '../base/refusal.ts';
import type { Bus } from './bus.ts';
import type { JetStream } from './jetstream.ts';
import { askJetStream } from './jetstream-api.ts';
import { ACCOUNT_FULL, isBeyondStream } from './jetstream-errors.ts';
import type { RecordedFailure, WriteFailure } from './write-failures.ts';

const ROUND_MS = 1000;
/** How long a lack of space counts if nothing but another append could show that it has ended. */
const UNVERIFIABLE_MS = 20_000;

/**
 * Keeps `bus.writeFailures` true while nobody writes, and logs each change. Every round it looks at the
 * first stream, at one of the others in turn, and at all that are failing. It never adds a message.
 * The result stops it.
 */
export function watchWrites(bus: Bus, currentStreams: () => JetStream[], logger: Logger): () => void {
  const stopping = new AbortController();
  const { writeFailures } = bus;
  let reported: Refusal | null = null;

  function report(): void {
    const { problem } = writeFailures;
    if (problem && problem.reason !== reported?.reason) logger.error(`Writes fail. ${problem.message}`);
    if (!problem && reported) logger.info('Writes work again.');
    reported = problem;
  }

  async function run(): Promise<void> {
    for (let round = 0; ; round++) {
      await delay(ROUND_MS, null, { signal: stopping.signal });
      const streams = currentStreams();
      const failing = streams.filter(({ name }) => writeFailures.of(name));
      const due = new Set([at(streams, 0), at(streams, round % streams.length), ...failing]);
      await Promise.all(
        [...due].map((stream) =>
          check(bus, stream).catch((error) => logger.error({ err: error }, 'A check of writes failed')),
        ),
      );
      stopping.signal.throwIfAborted();
      report();
    }
  }

  run().catch(() => {}); // Only the stop ends it.
  return () => stopping.abort();
}

async function check(bus: Bus, stream: JetStream): Promise<void> {
  const { writeFailures } = bus;
  const [before, startedAt] = [writeFailures.of(stream.name), performance.now()];
  const found = before ? await recheck(bus, stream, before) : await stream.checkLimits(0);
  // An append that ended meanwhile knows better.
  if (found === before || writeFailures.of(stream.name) !== before) return;
  if (found) writeFailures.record(stream.name, found, startedAt);
  else writeFailures.clear(stream.name);
}

/** Null once the write that failed would succeed. It gives `failure` itself if there is nothing new. */
async function recheck(bus: Bus, stream: JetStream, failure: RecordedFailure): Promise<WriteFailure | null> {
  const { bytes, error } = failure;
  const found = (await stream.checkLimits(bytes)) ?? (await stream.rehearseAppend());
  // Silence does not show that a known cause has gone.
  if (found) return found.isLasting || !failure.isLasting ? { ...found, bytes } : failure;
  if (!error || !isBeyondStream(error)) return null;
  const isOld = performance.now() - failure.latestAt > UNVERIFIABLE_MS;
  const hasRoom = error.err_code === ACCOUNT_FULL ? await accountHasRoom(bus, stream, bytes) : null;
  return (hasRoom ?? isOld) ? null : failure;
}

type Usage = { storage: number; limits: { max_storage: number } };

/** Null if NATS does not tell, as when this user may not ask. */
async function accountHasRoom(bus: Bus, stream: JetStream, bytes: number): Promise<boolean | null> {
  const [account, state] = await Promise.all([
    askJetStream<Usage & { tiers?: Record<string, Usage> }>(bus, 'INFO', null).catch(asValue),
    stream.state().catch(asValue),
  ]);
  if (account instanceof Refusal || account.error || state instanceof Refusal || !state) return null;
  const tier = account.tiers?.[`R${state.replicas}`];
  const { storage, limits } = tier ?? account;
  // Usage counts every replica. A tier's limit counts one, and an account's counts all.
  const limit = limits.max_storage * (tier ? state.replicas : 1);
  return limit < 0 || storage + bytes * state.replicas <= limit;
}
