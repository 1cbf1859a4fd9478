import { attempt, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import { setFrozen } from '../../bus/stream-freeze.ts';
import type { Codec } from '../../codec/codec.ts';
import { typesOf } from '../../events/ledger.ts';
import { eventsOf, openEntry } from '../../log/entry.ts';
import { StreamLog } from '../../log/stream-log.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import { eventCodecOf } from '../../projections/log-kinds.ts';
import { type Startup, withRetries } from '../start/environment.ts';
import { createLog } from '../start/log-streams.ts';
import { type LogSpan, pagesOf, readPage } from './log-spans.ts';

/** Appends to the target's log what it lacks of the original, each message at its own position. */
export async function copyLog(
  startup: Startup,
  original: LogSpan,
  target: Bus,
  onCopied: () => void,
): Promise<void> {
  const copy = new StreamLog(target, original.log.name);
  const resumeAt = await withRetries(startup, async () => {
    await createLog(startup.config, target, copy.name);
    // Logs that move back into an earlier home find their streams frozen.
    await setFrozen(target, copy.stream.name, false);
    // Trimming past its end makes a stream go on from that position. It drops only what an earlier move
    // copied and the source has trimmed since, which the ledger allowed because the archives hold it.
    if ((await copy.end()) < original.start) await copy.stream.trim(original.start);
    return copy.end();
  });
  for (const [from, to] of pagesOf(Math.max(resumeAt, original.start), original.end)) {
    await withRetries(startup, async () => {
      // An append whose acknowledgement was lost may have succeeded, so each attempt asks where to go on.
      const next = Math.max(from, await copy.end());
      for (const { position, bytes } of await readPage(original.log, next, to)) {
        startup.signal.throwIfAborted();
        if ((await copy.append(position, bytes, eventTypesIn(copy.name, bytes))) !== 'appended')
          throw new Refusal('unavailable', `The target's log ${copy.name} did not take message ${position}.`);
        onCopied();
      }
    });
  }
}

/** For the header that lists a message's events. A stray has none. */
export function eventTypesIn(log: string, message: Buffer): string[] {
  const events = attempt(() => eventsOf(openEntry(message), eventCodecOf(log) as Codec<SkepEvent>));
  return events instanceof Refusal ? [] : events.flatMap(typesOf);
}
