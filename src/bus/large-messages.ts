import type { NatsConnection } from 'nats';

type Parser = {
  parse(bytes: Uint8Array): void;
  ma?: { size: number };
  msgBuf?: { length: number; capacity: number; grow(bytes: number): void };
};

let isInPlace = false;

/**
 * nats.js doubles its buffer as a message comes in, which for a frame of chunks allocates four times the
 * frame. This reserves the announced size at once. With other internals it does nothing.
 */
export function reserveForLargeMessages(connection: NatsConnection): void {
  const parser = (connection as { protocol?: { parser?: Parser } }).protocol?.parser;
  if (isInPlace || !parser) return;
  isInPlace = true;
  const prototype: Parser = Object.getPrototypeOf(parser);
  const { parse } = prototype;
  prototype.parse = function (this: Parser, bytes) {
    parse.call(this, bytes);
    const { ma: message, msgBuf: buffer } = this;
    if (message && buffer && buffer.capacity < message.size) buffer.grow(message.size - buffer.length);
  };
}
