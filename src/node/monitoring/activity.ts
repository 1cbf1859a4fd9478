import { at, collect, groupBy } from '../../base/collections.ts';
import type { Codec } from '../../codec/codec.ts';
import { typesOf } from '../../events/ledger.ts';
import { summaryOf } from '../../events/summary.ts';
import { LEDGER } from '../../log/names.ts';
import { StreamLog } from '../../log/stream-log.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import { eventCodecOf, logNamesOf } from '../../projections/log-kinds.ts';
import { entriesOf, type ReadEntry } from '../../projections/read-entries.ts';
import type { Services } from '../services.ts';

export type RecentEvent = {
  log: string;
  index: number;
  time: number;
  type: string;
  summary: string;
  count: number;
};

/** `cursor` is where each log ended, to be given back for what came after. */
export type Activity = { cursor: string; events: RecentEvent[] };

const LOGS_MAX = 48;
const ENTRIES_PER_LOG_MAX = 8;

/** The newest entries of the cluster's logs, in brief. It is for looking: a busy log shows only its latest. */
export async function activityOf(
  { ledger, localstore, messenger }: Services,
  after: readonly number[],
): Promise<Activity> {
  const names = new Set([LEDGER, localstore.log, ...logNamesOf(ledger, ledger.roster.all)]);
  const reads = [...names].slice(0, LOGS_MAX).map(async (name, number) => {
    const log = new StreamLog(messenger.bus, name);
    const { lastSequence: end = 0, dropped = 0 } = (await log.stream.state()) ?? {};
    const from = Math.max(after[number] ?? 0, dropped, end - ENTRIES_PER_LOG_MAX);
    return {
      end,
      events: (await collect(entriesOf(log, from, end))).flatMap((entry) => inBrief(name, entry)),
    };
  });
  const logs = await Promise.all(reads);
  return {
    cursor: logs.map(({ end }) => end).join('.'),
    events: logs.flatMap(({ events }) => events).sort((one, other) => one.time - other.time),
  };
}

/** The first event of each type stands for all of them. Sync proofs would drown the rest. */
function inBrief(log: string, { header: { index, time }, events }: ReadEntry): RecentEvent[] {
  const codec = eventCodecOf(log) as Codec<SkepEvent>;
  const telling = events.filter(({ type }) => type !== 'SectionSynced');
  return [...groupBy(telling, (event) => typesOf(event).at(-1) as string)].map(([type, alike]) => ({
    log,
    index,
    time,
    type,
    summary: summaryOf(codec.toJson(at(alike, 0)))
      .replace(`${type} `, '')
      .slice(0, 300),
    count: alike.length,
  }));
}
