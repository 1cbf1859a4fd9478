import { IncomingMessage } from 'node:http';

/**
 * Decides which requests leave HTTP. Only a WebSocket handshake on a route with a socket does. Any other offer
 * to upgrade, such as the h2c that curl and Java send, is ignored, so that the route itself answers or refuses.
 */
export class Upgrades {
  private readonly socketPaths: RegExp[] = [];

  /** `path` is a route's, such as `/gsoc/subscribe/:address`. */
  allow(path: string): void {
    this.socketPaths.push(new RegExp(`^${path.replace(/:\w+/g, '[^/?]*')}/?(\\?|$)`));
  }

  /** Node 20 has no `shouldUpgradeCallback`, but it reads a request's `upgrade` once the headers are in. */
  requestClass(): typeof IncomingMessage {
    const isAllowed = ({ method, url = '', headers }: IncomingMessage): boolean =>
      method === 'CONNECT' ||
      (method === 'GET' &&
        headers.upgrade?.toLowerCase() === 'websocket' &&
        this.socketPaths.some((path) => path.test(url)));

    return class extends IncomingMessage {
      declare private isUpgradeOffered: boolean;

      get upgrade(): boolean {
        return this.isUpgradeOffered && isAllowed(this);
      }

      set upgrade(isOffered: boolean) {
        this.isUpgradeOffered = isOffered;
      }
    };
  }
}
