import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import { parseJsonKeeping } from '../../base/text/json-shape.ts';
import type { Streams } from '../../client/streams/streams.ts';
import type { Json } from '../../codec/codec.ts';
import {
  checkContent,
  checkContentSize,
  type MessageVerdict,
  outcomeOf,
  parseMessage,
  signedMessage,
} from '../../formats/streams/message.ts';
import type { Publication } from '../../formats/streams/message-writer.ts';

export type Outcome = { status: MessageVerdict['status']; position: number } | Refusal;
export type Placement = { partition?: number; partitionKey?: string; partitionKeyField?: string };

/** How a line of input becomes a message, and how such messages are sent. */
export type LineMessages<T> = {
  /** Throws a refusal for a line that is no message. */
  read(text: string): T;
  sizeOf(message: T): number;
  send(messages: T[]): Promise<Outcome[]>;
};

type Unsigned = Omit<Publication, 'streamId'>;

/** Each line is content to sign: JSON as it was written, or with `isText` the line as a JSON string. */
export function contentLines(
  streams: Streams,
  streamId: string,
  { partition, partitionKey, partitionKeyField }: Placement,
  isText: boolean,
): LineMessages<Unsigned> {
  return {
    read(text) {
      const content = Buffer.from(isText ? JSON.stringify(text) : text);
      const message = { partition, partitionKey, contentType: 'json', content } as const;
      orThrow(checkContentSize(content.length) ?? checkContent(message));
      if (partitionKeyField === undefined) return message;
      const key = JSON.parse(text)?.[partitionKeyField];
      if (typeof key === 'string' || Number.isInteger(key)) return { ...message, partitionKey: key };
      throw new Refusal(
        'malformed',
        `The field ${quote(partitionKeyField)} must be a string or a whole number.`,
      );
    },
    sizeOf: ({ content }) => content.length,
    send: async (messages) => (await streams.publishAll(streamId, messages)).map(acceptedAt),
  };
}

/** Each line is a whole message that was signed elsewhere. */
export function signedLines(streams: Streams, streamId: string): LineMessages<{ json: Json; size: number }> {
  return {
    read(text) {
      const message = orThrow(
        parseMessage(parseJsonKeeping(text, 'The line', { name: 'data', isAt: (path) => path.length === 1 })),
      );
      if (message.streamId !== streamId)
        throw new Refusal(
          'malformed',
          `The message is for ${quote(message.streamId, 250)}. Name that stream.`,
        );
      return { json: signedMessage.toJson(message), size: text.length };
    },
    sizeOf: ({ size }) => size,
    send: async (messages) =>
      (await streams.submit(messages.map(({ json }) => json))).map((verdict) => {
        const position = outcomeOf(verdict);
        return position instanceof Refusal ? position : { status: verdict.status, position };
      }),
  };
}

export function acceptedAt(position: number | Refusal): Outcome {
  return position instanceof Refusal ? position : { status: 'accepted', position };
}
