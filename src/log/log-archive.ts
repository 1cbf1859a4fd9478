import { at, collect } from '../base/collections.ts';
import type { Freezer } from '../storage/archive/freezer.ts';
import { NUMBER_BYTES, numberBytes } from '../storage/keys.ts';
import { type LogMessage, logHalted } from './stream-log.ts';

const APPEND_BYTES = 2 * 1024 * 1024;

/** A message that has its bytes. */
export type KeptMessage = LogMessage & { bytes: Buffer };

export function itemOf({ receivedAt, bytes }: KeptMessage): Buffer {
  return Buffer.concat([numberBytes(receivedAt), bytes]);
}

export function messageIn(item: Buffer, position: number): KeptMessage {
  return {
    position,
    receivedAt: item.length < NUMBER_BYTES ? 0 : item.readUIntBE(0, NUMBER_BYTES),
    bytes: item.subarray(NUMBER_BYTES),
  };
}

/** Logs in a freezer, a table each. Item n is the message at position n, after its time of arrival. */
export class LogArchive {
  constructor(readonly freezer: Freezer) {}

  length(log: string): number {
    return this.freezer.head(log);
  }

  /** How many messages would outlast a power cut. */
  syncedLength(log: string): number {
    return this.freezer.syncedHead(log);
  }

  async *read(log: string, from: number, to: number): AsyncGenerator<KeptMessage> {
    for (let position = from; position < to; ) {
      for (const item of await this.freezer.read(log, position, to - position))
        yield messageIn(item, position++);
    }
  }

  /** Null if it holds nothing of the log. */
  async last(log: string): Promise<KeptMessage | null> {
    const length = this.length(log);
    return length > 0 ? at(await collect(this.read(log, length - 1, length)), 0) : null;
  }

  /** The messages must go on where the archive ends. They are not synced. */
  async append(log: string, messages: AsyncIterable<LogMessage>): Promise<void> {
    let [first, items, bytes]: [number, Buffer[], number] = [this.length(log), [], 0];
    const flush = (): Promise<void> => this.freezer.modify((append) => append(log, first, items));
    for await (const message of messages) {
      if (!message.bytes) throw logHalted(log, `has a gap at position ${message.position}.`);
      items.push(itemOf(message as KeptMessage));
      bytes += message.bytes.length;
      if (bytes < APPEND_BYTES) continue;
      await flush();
      [first, items, bytes] = [first + items.length, [], 0];
    }
    await flush();
  }
}
