import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onCleanup } from '../../harness/cleanup.js';

const TIMES = /("(?:ts|time)":")(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d+)?Z/g;

/**
 * A link to a NATS server through which its clock seems wrong, by whole seconds. A stored message keeps
 * the time that the wrong clock showed when it arrived, as it does on a real server.
 */
export async function wrongClock(port) {
  const offsets = [{ since: 0, offsetMs: 0 }];
  const shift = (_, field, seconds, fraction = '') => {
    const { offsetMs } = offsets.findLast(({ since }) => since <= Date.parse(`${seconds}${fraction}Z`));
    return `${field}${new Date(Date.parse(`${seconds}Z`) + offsetMs).toISOString().slice(0, 19)}${fraction}Z`;
  };
  const sockets = new Set();
  const server = createServer((near) => {
    const far = connect(port, '127.0.0.1');
    let pending = '';
    near.pipe(far);
    far.setEncoding('latin1').on('data', (text) => {
      pending += text;
      // No time spans a line, and a shifted one is as long as the true one.
      const end = pending.lastIndexOf('\n') + 1;
      near.write(pending.slice(0, end).replace(TIMES, shift), 'latin1');
      pending = pending.slice(end);
    });
    for (const [one, other] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(one.setNoDelay());
      one.on('error', () => {}).on('close', () => sockets.delete(one) && other.destroy());
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return {
    url: `nats://127.0.0.1:${server.address().port}`,
    set: (offsetMs) => offsets.push({ since: Date.now(), offsetMs }),
  };
}
