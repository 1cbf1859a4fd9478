import { EMPTY } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import type { Codec, Json } from '../codec/codec.ts';
import { hash32, signature } from '../codec/codec.ts';
import { DecodeError } from '../codec/rlp.ts';
import { type EntryHeader, entryHeader, eventsOf, headerOf, openEntry } from '../log/entry.ts';
import type { LogReader } from '../log/stream-log.ts';
import type { SkepEvent } from './log-kinds.ts';
import { eventCodecOf } from './log-kinds.ts';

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

/** For people and tools. It checks the form, not the chain or the signer's membership. */
export function entryToJson(bytes: Buffer): Json {
  const entry = openEntry(bytes);
  const header = headerOf(entry);
  const codec = eventCodecOf(header.log);
  if (!codec) throw new DecodeError('names no known log', 'entry.header.log');
  return {
    hash: hash32.toJson(entry.hash),
    header: entryHeader.toJson(header),
    signature: signature.toJson(entry.signature),
    events: eventsOf(entry, codec).map((event) => codec.toJson(event)),
  };
}
