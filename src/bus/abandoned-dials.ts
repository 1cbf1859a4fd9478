import type { Socket } from 'node:net';
import type { NatsConnection } from 'nats';

type Transport = { socket?: Socket; done: boolean; discard(): void };

/**
 * nats.js leaves a dial open that has timed out, as one to a paused server does. When that socket closes
 * later, it takes this for the end of the sound connection and dials again beside it. Both then feed one
 * parser, which splices their messages. It calls `discard` before each dial, and this makes that hang up.
 */
export function hangUpAbandonedDials(connection: NatsConnection): void {
  const transport = (connection as { protocol?: { transport?: Transport } }).protocol?.transport;
  if (!transport) return;
  (Object.getPrototypeOf(transport) as Transport).discard = function (this: Transport) {
    // A transport that is done reports no close.
    this.done = true;
    this.socket?.destroy();
  };
}
