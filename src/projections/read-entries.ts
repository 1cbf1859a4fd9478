import { EMPTY } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import type { Codec } from '../codec/codec.ts';
import type { SkepEvent } from '../events/ledger.ts';
import { eventCodecOf } from '../events/log-names.ts';
import { type EntryHeader, eventsOf, headerOf, openEntry } from '../log/entry.ts';
import type { LogReader } from '../log/stream-log.ts';

export type ReadEntry = { position: number; header: EntryHeader; events: SkepEvent[] };

/** A log's entries as they are, for looking and not for judging. What is no signed entry is passed over. */
export async function* entriesOf(log: LogReader, from: number, to: number): AsyncGenerator<ReadEntry> {
  const codec = eventCodecOf(log.name);
  for await (const { position, bytes } of codec ? log.read(from, to) : []) {
    const read = attempt(() => {
      const entry = openEntry(bytes ?? EMPTY);
      return {
        position,
        header: { ...headerOf(entry), signer: entry.signer },
        events: eventsOf(entry, codec as Codec<SkepEvent>),
      };
    });
    if (!(read instanceof Refusal)) yield read;
  }
}
