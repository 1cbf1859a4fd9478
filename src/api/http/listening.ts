import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AddressInfo, Server, Socket } from 'node:net';
import { BehaviorSubject, filter, firstValueFrom, timeout } from 'rxjs';
import { codeOf, messageOf, Refusal } from '../../base/refusal.ts';

// What a node's two listeners share.

export const IDLE_CONNECTION_MS = 120_000;
export const STARTING = 'The node is starting. Try again once /readiness answers 200.';
export const STOPPING = 'The node is stopping. Use another, or wait for it to restart.';

/** Node fires a longer timer at once. */
const TIMER_MS_MAX = 2 ** 31 - 1;
const REFUSED_BODY_DRAIN_MS = 30_000;
const REQUESTS_UNDER_WAY_MAX = 2000;

/** Counts one listener's requests, so that it can refuse too many, and wait for them before it closes. */
export class RequestsUnderWay {
  isStopping = false;
  private readonly count = new BehaviorSubject(0);

  begin(response: ServerResponse): void {
    if (this.isStopping) {
      response.setHeader('connection', 'close');
      return;
    }
    if (this.count.value >= REQUESTS_UNDER_WAY_MAX)
      throw new Refusal('overloaded', `${REQUESTS_UNDER_WAY_MAX} requests are under way. Try again shortly.`);
    this.count.next(this.count.value + 1);
    response.once('close', () => this.count.next(this.count.value - 1));
  }

  async finish(timeoutMs: number): Promise<void> {
    this.isStopping = true;
    await firstValueFrom(
      this.count.pipe(
        filter((count) => count === 0),
        timeout({ first: Math.min(timeoutMs, TIMER_MS_MAX), with: () => [0] }),
      ),
    );
  }
}

/** A client that is still sending reads our refusal only if we take the rest, or at least seem to. */
export function drainRefused(request: IncomingMessage): void {
  if (request.complete) return;
  const deadline = setTimeout(() => request.destroy(), REFUSED_BODY_DRAIN_MS).unref();
  // Unlike `resume`, a listener also takes over from a read-ahead that is still under way.
  request.once('close', () => clearTimeout(deadline)).on('data', () => {});
}

/** The result ends every connection of the server, also one that is still in its TLS handshake. */
export function trackConnections(server: Server): () => void {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));
  return () => {
    for (const socket of sockets) socket.destroy();
  };
}

export function urlOf(server: Server, { isSecure }: { isSecure: boolean }): string {
  const { address, port, family } = server.address() as AddressInfo;
  return `${isSecure ? 'https' : 'http'}://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
}

/** `what` is the subject of a sentence. */
export function cannotListen(
  what: string,
  flag: string,
  { host, port }: { host: string; port: number },
  cause: unknown,
): Refusal {
  const problem = codeOf(cause) === 'EADDRINUSE' ? 'it is in use, perhaps by another node' : messageOf(cause);
  return new Refusal(
    'bad_configuration',
    `${what} cannot listen on ${host}:${port}: ${problem}. Choose another ${flag}.`,
    { cause },
  );
}
