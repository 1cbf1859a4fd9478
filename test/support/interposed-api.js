import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { onCleanup } from '../../harness/cleanup.js';

/** The node's API at another address. A request that matches is held, unread, until `action` has run once. */
export async function interposedApi(node, pattern, action) {
  let hasRun = false;
  const server = createServer(async (incoming, outgoing) => {
    const { method, url, headers } = incoming;
    if (!hasRun && pattern.test(`${method} ${url}`)) {
      hasRun = true;
      await action();
    }
    const forwarded = request(node.api + url, { method, headers }, (answer) =>
      answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers)),
    );
    forwarded.on('error', () => outgoing.destroy());
    incoming.on('error', () => forwarded.destroy()).pipe(forwarded);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
