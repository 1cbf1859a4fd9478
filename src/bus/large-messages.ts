import type { Socket } from 'node:net';
import type { NatsConnection } from 'nats';

// nats.js copies a large message several times. These reach into it, and with other internals do nothing.

type Parser = {
  parse(bytes: Uint8Array): void;
  ma?: { size: number };
  msgBuf?: { length: number; capacity: number; grow(bytes: number): void };
};

type Protocol = {
  parser?: Parser;
  infoReceived?: boolean;
  connected?: boolean;
  outbound?: { buffers?: Uint8Array[]; byteLength: number };
  transport?: { socket?: Socket; send(bytes: Uint8Array): void };
  flushPending?(): void;
};

const LARGE_BYTES = 64 * 1024;

let isParserPatched = false;

export function spareCopies(connection: NatsConnection): void {
  const { protocol } = connection as { protocol?: Protocol };
  if (!protocol) return;
  reserveOnArrival(protocol);
  sendUnjoined(protocol);
}

/** The parser doubles its buffer as a message comes in. This reserves the announced size at once. */
function reserveOnArrival({ parser }: Protocol): void {
  if (isParserPatched || !parser) return;
  isParserPatched = true;
  const prototype: Parser = Object.getPrototypeOf(parser);
  const { parse } = prototype;
  prototype.parse = function (this: Parser, bytes) {
    parse.call(this, bytes);
    const { ma: message, msgBuf: buffer } = this;
    if (message && buffer && buffer.capacity < message.size) buffer.grow(message.size - buffer.length);
  };
}

/** The socket takes a message and its header in one write, without their being joined first. */
function sendUnjoined(protocol: Protocol): void {
  const flushJoined = protocol.flushPending?.bind(protocol);
  if (!flushJoined) return;
  protocol.flushPending = () => {
    const { outbound, transport, infoReceived, connected } = protocol;
    const socket = infoReceived && connected ? transport?.socket : undefined;
    if (!socket || !outbound?.buffers?.some(({ length }) => length >= LARGE_BYTES)) return flushJoined();
    outbound.byteLength = 0;
    socket.cork();
    for (const bytes of outbound.buffers.splice(0)) transport?.send(bytes);
    socket.uncork();
  };
}
