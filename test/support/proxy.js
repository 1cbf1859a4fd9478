import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onCleanup } from '../../harness/cleanup.js';

/** A TCP link to a local port that can be cut. Cut, it swallows everything in silence. Refusing, it hangs up. */
export async function cuttableLink(port) {
  const sockets = new Set();
  let isCut = false;
  let isRefusing = false;
  let refusals = 0;
  const server = createServer((near) => {
    if (isRefusing) {
      refusals++;
      return void near.destroy();
    }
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
    refuse() {
      dropAll();
      isRefusing = true;
    },
    get refusals() {
      return refusals;
    },
    heal() {
      dropAll();
      isRefusing = false;
      isCut = false;
    },
  };
}
