import { setTimeout as delay } from 'node:timers/promises';
import { firstValueFrom, map } from 'rxjs';
import { isRefusal, messageOf, Refusal } from '../base/refusal.ts';
import type { SealedEntry } from './entry.ts';
import type { LogFollower } from './log-follower.ts';
import type { Draft } from './projection.ts';
import type { OpenDraft } from './replayer.ts';
import { UnconfirmedAppend } from './stream-log.ts';

/** An append that may yet succeed. `isAppended` resolves once the log has moved past its position. */
export class UnsettledAppend extends Refusal {
  constructor(
    log: string,
    readonly isAppended: Promise<boolean>,
    options?: ErrorOptions,
  ) {
    const cause = options?.cause;
    const why = isRefusal(cause) ? cause.message : `This node failed at it: ${messageOf(cause)}.`;
    const reason = isRefusal(cause, 'storage_full') ? 'storage_full' : 'outcome_unknown';
    super(reason, `The write to log ${log} was not confirmed. ${why}`, options);
  }
}

/**
 * Appends an entry and applies it. False if another message took its position. A lost acknowledgement
 * is settled by reading the log, and resending is safe because a position is taken only once.
 */
export async function appendEntry<Event extends { type: string }, D extends Draft<Event>>(
  follower: LogFollower<Event, D>,
  { entry, open, types }: { entry: SealedEntry; open: OpenDraft<D>; types: string[] },
  {
    isLate,
    pause = delay,
  }: { isLate(): boolean; pause?: ((milliseconds: number) => Promise<unknown>) | undefined },
): Promise<boolean> {
  const { log, replayer } = follower;
  const { position } = replayer.cursor;
  let isAppended: Promise<boolean> | undefined;
  const watch = (): Promise<boolean> =>
    firstValueFrom(replayer.advanced.pipe(map(({ head }) => head.equals(entry.hash))));
  try {
    for (let attempt = 0; ; attempt++) {
      const outcome = await log.append(position, entry.bytes, types);
      if (outcome === 'appended') {
        isAppended = Promise.resolve(true);
        await replayer.commit(open, entry.header, entry.hash).catch(follower.failedToApply);
        return true;
      }
      if (outcome === 'unknown') isAppended ??= watch();
      const failure = await follower.catchUp().catch((error: unknown) => error);
      if (replayer.cursor.size > entry.header.index) return (await isAppended) ?? false;
      if (replayer.cursor.position > position) return false;
      if (failure && (isLate() || !isRefusal(failure, 'unavailable'))) throw failure;
      if (isLate()) throw log.appendFailure ?? noLeader(log.name);
      await pause(Math.min(5 * 2 ** attempt, 250));
    }
  } catch (cause) {
    if (cause instanceof UnconfirmedAppend) isAppended ??= watch();
    throw isAppended ? new UnsettledAppend(log.name, isAppended, { cause }) : cause;
  }
}

function noLeader(log: string): Refusal {
  return new Refusal('unavailable', `Log ${log} has no leader. Check that NATS has a quorum, and try again.`);
}
