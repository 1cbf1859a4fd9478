import { collect, mapAhead } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import type { Bus } from '../bus/bus.ts';
import { type AppendOutcome, JetStream, streamNamesUnder } from '../bus/jetstream.ts';
import { ENTRY_BYTES_MAX } from './entry.ts';

export { UnconfirmedAppend } from '../bus/jetstream.ts';

/** A message's position counts from 0. It equals the entry's index unless strangers wrote before it. */
export type LogMessage = {
  position: number;
  /** When the NATS server took it, in milliseconds since 1970. */
  receivedAt: number;
  /** Null if the message has vanished. */
  bytes: Buffer | null;
};

export interface LogReader {
  readonly name: string;
  /** The messages from position `from` up to, and without, `to`. */
  read(from: number, to: number): AsyncIterable<LogMessage>;
}

export interface Log extends LogReader {
  readonly entryBytesMax: number;
  /** The first position that is still in the stream, as `end` last saw it. */
  readonly start: number;
  /** Why the latest append failed, if that is known and none has succeeded since. */
  readonly appendFailure?: Refusal | undefined;
  /** The position of the next message. A read can lag: only an append proves the head. */
  end(): Promise<number>;
  /** Compare-and-append: it succeeds only at exactly this position. */
  append(position: number, entry: Buffer, eventTypes: string[]): Promise<AppendOutcome>;
}

export function logHalted(log: string, problem: string, options?: ErrorOptions): Refusal {
  const remedy = 'Writes are halted. Run "skep audit" for details, and restore the stream from a backup.';
  return new Refusal('log_halted', `Log ${log} ${problem} ${remedy}`, options);
}

const READS_AHEAD = 16;

/** Reads what has been trimmed from a stream. */
export type ReadArchived = (log: string, from: number, to: number) => AsyncIterable<LogMessage>;

/** One log: a JetStream stream, and before it the archives. */
export class StreamLog implements Log {
  readonly stream: JetStream;
  start = 0;
  readonly entryBytesMax: number;

  constructor(
    bus: Bus,
    readonly name: string,
    private readonly readArchived?: ReadArchived,
  ) {
    this.stream = new JetStream(
      bus,
      `SKEP_${bus.cluster}_${name}`,
      bus.subject('log', name),
      ENTRY_BYTES_MAX,
    );
    // Reads return an entry in base64, and that reply must fit the server's limit too.
    this.entryBytesMax = Math.min(ENTRY_BYTES_MAX, Math.floor((bus.payloadBytesMax * 3) / 4) - 4096);
  }

  get appendFailure(): Refusal | undefined {
    return this.stream.failure?.refusal;
  }

  async end(): Promise<number> {
    const state = await this.stream.state();
    if (!state) throw logHalted(this.name, `is missing: NATS has no stream ${this.stream.name}.`);
    if (state.unsafeSettings.length > 0) {
      const settings = state.unsafeSettings.join(', ');
      const remedy = `Undo that with "nats stream edit ${this.stream.name}". If NATS does not allow it, export the cluster and restore it into new streams.`;
      throw new Refusal(
        'log_halted',
        `Log ${this.name} could lose entries: its stream has ${settings}. ${remedy}`,
      );
    }
    this.start = state.dropped;
    const vanished = state.lastSequence - state.dropped - state.messages;
    if (vanished > 0) throw logHalted(this.name, `has a gap: ${vanished} of its messages have vanished.`);
    return state.lastSequence;
  }

  async *read(from: number, to: number): AsyncIterable<LogMessage> {
    for await (const message of this.readStream(from, to)) {
      const start = message.bytes ? 0 : Math.min(to, (await this.stream.state())?.dropped ?? 0);
      if (message.position < start && this.readArchived) {
        yield* this.readArchived(this.name, message.position, start);
        return yield* this.read(start, to);
      }
      yield message;
    }
  }

  private readStream(from: number, to: number): AsyncIterable<LogMessage> {
    return mapAhead(positions(from, to), READS_AHEAD, async (position) => {
      const message = await this.stream.get(position + 1);
      return { position, receivedAt: message?.receivedAt ?? 0, bytes: message?.bytes ?? null };
    });
  }

  append(position: number, entry: Buffer, eventTypes: string[]): Promise<AppendOutcome> {
    return this.stream.append(position, entry, { 'Skep-Events': [...new Set(eventTypes)].join(',') });
  }
}

/** The cluster's logs that NATS has a stream for. */
export async function logsInNats(bus: Bus): Promise<string[]> {
  const prefix = `SKEP_${bus.cluster}_`;
  const streams = await collect(streamNamesUnder(bus, bus.subject('log', '*')));
  return streams.filter((name) => name.startsWith(prefix)).map((name) => name.slice(prefix.length));
}

function* positions(from: number, to: number): Generator<number> {
  for (let position = from; position < to; position++) yield position;
}
