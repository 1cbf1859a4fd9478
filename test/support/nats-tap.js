import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onCleanup } from '../../harness/cleanup.js';

/**
 * A link to a NATS server that shows each of its clients' publications to `inspect(subject, bytes)`, and
 * waits for it. That returns the bytes to pass on, or null to swallow them. Resolves with the link's URL.
 */
export async function tapNats(port, inspect) {
  const sockets = new Set();
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true });
    for (const socket of [client, upstream]) sockets.add(socket.on('error', () => {}));
    upstream.on('data', (bytes) => client.write(bytes)).on('close', () => client.destroy());
    void relay(client, upstream, inspect).finally(() => upstream.end());
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return `nats://127.0.0.1:${server.address().port}`;
}

async function relay(client, upstream, inspect) {
  let pending = Buffer.alloc(0);
  try {
    for await (const bytes of client) {
      pending = Buffer.concat([pending, bytes]);
      for (let next = firstOperation(pending); next; next = firstOperation(pending)) {
        const operation = pending.subarray(0, next.length);
        pending = pending.subarray(next.length);
        const passed = next.subject ? await inspect(next.subject, operation) : operation;
        if (passed) upstream.write(passed);
      }
    }
  } catch (error) {
    if (!client.destroyed) throw error;
  }
}

/** Null until all of it has arrived. Only a publication has a subject, and a payload after its line. */
function firstOperation(bytes) {
  const lineEnd = bytes.indexOf('\r\n');
  if (lineEnd < 0) return null;
  const [verb, subject, ...rest] = bytes.toString('latin1', 0, lineEnd).split(' ');
  if (!/^H?PUB$/.test(verb)) return { length: lineEnd + 2 };
  const length = lineEnd + 2 + Number(rest.at(-1)) + 2;
  return length <= bytes.length ? { length, subject } : null;
}
