import { hex0x, word } from '../base/bytes.ts';
import { at, collect, firstWhere } from '../base/collections.ts';
import { quote, Refusal } from '../base/refusal.ts';
import type { Codec, Json } from '../codec/codec.ts';
import { typesOf } from '../events/ledger.ts';
import { ACCOUNT_BYTES } from '../formats/keys/identity.ts';
import type { LogReader } from '../log/stream-log.ts';
import type { SkepEvent } from '../projections/log-kinds.ts';
import { eventCodecOf } from '../projections/log-kinds.ts';
import { entriesOf } from '../projections/read-entries.ts';
import type { AuditSource } from './manifest.ts';

export type EventFilter = {
  /** A log's name, or its start, such as `stamps`. */
  log?: string | undefined;
  types?: string[] | undefined;
  since?: number | undefined;
  until?: number | undefined;
  /** Each must stand somewhere in the event: an account, a batch, a reference. */
  mentions: Buffer[];
};

export type FoundEvent = { log: string; index: number; time: string; signer: string; event: Json };

/** The events of all matching logs, merged by time. */
export async function* searchEvents(source: AuditSource, filter: EventFilter): AsyncGenerator<FoundEvent> {
  const all = (await source.manifest()).logs;
  const logs = all.filter(
    ({ name }) =>
      name === filter.log ||
      (!all.some((other) => other.name === filter.log) && name.startsWith(filter.log ?? '')),
  );
  if (logs.length === 0)
    throw new Refusal(
      'not_found',
      `There is no log ${quote(String(filter.log))}. Give ledger, vaults, stamps, messages, node, or a whole name.`,
    );
  const feeds = logs.map(({ name, messages }) => matchesIn(source.log(name), messages ?? 0, filter));
  const heads: (FoundEvent | undefined)[] = [];
  for (const feed of feeds) heads.push((await feed.next()).value);
  for (;;) {
    const earliest = heads.reduce(
      (best, head, number) => (head && head.time < (heads[best]?.time ?? 'z') ? number : best),
      0,
    );
    const head = heads[earliest];
    if (!head) return;
    yield head;
    heads[earliest] = (await at(feeds, earliest).next()).value;
  }
}

async function* matchesIn(
  log: LogReader,
  end: number,
  { types, since = 0, until = Number.POSITIVE_INFINITY, mentions }: EventFilter,
): AsyncGenerator<FoundEvent, undefined> {
  const codec = eventCodecOf(log.name) as Codec<SkepEvent>;
  const isLateEnough = async (position: number): Promise<boolean> =>
    ((await collect(entriesOf(log, position, position + 1)))[0]?.header.time ?? since) >= since;
  const wanted = types?.map((type) => type.toLowerCase());
  for await (const { header, events } of entriesOf(
    log,
    since > 0 ? await firstWhere(end, isLateEnough) : 0,
    end,
  )) {
    if (header.time > until) return;
    for (const event of header.time < since ? [] : events) {
      if (wanted && ![event.type, ...typesOf(event)].some((type) => wanted.includes(type.toLowerCase())))
        continue;
      if (!mentions.every((bytes) => header.signer.equals(bytes) || isMentioned(bytes, event))) continue;
      yield {
        log: log.name,
        index: header.index,
        time: new Date(header.time).toISOString(),
        signer: hex0x(header.signer),
        event: codec.toJson(event),
      };
    }
  }
}

/** An address also counts as a user key, and as the owner in a stream's id. */
function isMentioned(bytes: Buffer, value: unknown): boolean {
  if (Buffer.isBuffer(value))
    return (
      value.equals(bytes) ||
      (bytes.length === ACCOUNT_BYTES && value.length === 32 && value.equals(word(bytes)))
    );
  if (typeof value === 'string') return value.startsWith(`${hex0x(bytes)}/`);
  return (
    typeof value === 'object' &&
    value !== null &&
    Object.values(value).some((member) => isMentioned(bytes, member))
  );
}
