import type { SkepEvent } from '../events/catalogue.ts';
import type { Codec } from '../events/codec.ts';
import { type EntryHeader, eventsOf, headerOf, openEntry } from '../events/entry.ts';
import type { LogReader } from '../events/log.ts';
import { eventCodecOf } from '../events/log-names.ts';
import { EMPTY } from '../formats/bytes.ts';
import { attempt, Refusal } from '../refusal.ts';

export type ReadEntry = { header: EntryHeader; events: SkepEvent[] };

/** A log's entries as they are, for looking and not for judging. What is no signed entry is passed over. */
export async function* entriesOf(log: LogReader, from: number, to: number): AsyncGenerator<ReadEntry> {
  const codec = eventCodecOf(log.name);
  for await (const { bytes } of codec ? log.read(from, to) : []) {
    const read = attempt(() => {
      const entry = openEntry(bytes ?? EMPTY);
      return {
        header: { ...headerOf(entry), signer: entry.signer },
        events: eventsOf(entry, codec as Codec<SkepEvent>),
      };
    });
    if (!(read instanceof Refusal)) yield read;
  }
}
