import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onCleanup } from '../../harness/cleanup.js';

/** A TCP link to a local port that can be cut. While it is cut, it swallows everything in silence. */
export async function cuttableLink(port) {
  const sockets = new Set();
  let isCut = false;
  const server = createServer((near) => {
    const far = connect(port, '127.0.0.1');
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.setNoDelay().on('data', (bytes) => isCut || to.write(bytes));
      from.on('error', () => {}).on('close', () => sockets.delete(from) && to.destroy());
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const dropAll = () => {
    for (const socket of sockets) socket.destroy();
  };
  onCleanup(() => {
    dropAll();
    server.close();
  });
  return {
    url: `nats://127.0.0.1:${server.address().port}`,
    cut() {
      isCut = true;
    },
    heal() {
      dropAll();
      isCut = false;
    },
  };
}
