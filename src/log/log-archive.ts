import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { at, collect } from '../base/collections.ts';
import type { Freezer } from '../storage/archive/freezer.ts';
import { writeDurably } from '../storage/durable-file.ts';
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

  /** Puts these in place of the messages at their positions, whose bytes are overwritten. */
  async replace(log: string, messages: readonly KeptMessage[]): Promise<void> {
    if (messages.length > 0)
      await this.freezer.replace(
        log,
        new Map(messages.map((message) => [message.position, itemOf(message)])),
      );
  }

  /** How many of the log's first messages have had their erasures carried out here. In doubt, none. */
  async blankedLength(log: string): Promise<number> {
    const text = await readFile(this.markOf(log), 'utf8').catch(() => '');
    return /^\d{1,15}\n$/.test(text) ? Number(text) : 0;
  }

  async setBlankedLength(log: string, length: number): Promise<void> {
    if (length !== (await this.blankedLength(log))) await writeDurably(this.markOf(log), `${length}\n`);
  }

  private markOf(log: string): string {
    return join(this.freezer.directory, `${log}.blanked`);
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
