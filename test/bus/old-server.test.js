import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { keyFile } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess } from '../../harness/node.js';
import { isCrashSafeServer } from '../../src/bus/server-version.ts';
import { foundingProblem } from '../support/health.js';
import { newCluster } from '../support/members.js';
import { streamsOf } from '../support/streams.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

/** The URL of a link to the real server, which names another version. */
async function posingAs(version) {
  const server = createServer((near) => {
    const far = connect(nats.servers[0].port, '127.0.0.1');
    for (const socket of [near, far]) onCleanup(() => socket.destroy());
    far.on('error', () => {});
    near.on('error', () => {}).pipe(far);
    far.setEncoding('latin1').on('data', (text) => {
      near.write(text.replace(/^(INFO .*"version":")[^"]+/gm, `$1${version}`), 'latin1');
    });
  }).listen(0, '127.0.0.1');
  onCleanup(() => server.close());
  await once(server, 'listening');
  return `nats://127.0.0.1:${server.address().port}`;
}

test.each([
  ['2.9.25', false],
  ['2.10.3', false],
  ['2.10.22', false],
  ['2.10.23-RC.1', false],
  ['2.10.23', true],
  ['2.10.100', true],
  ['2.11.0-dev', true],
  ['nats-server: v2.14.0\n', true],
  ['unknown', false],
])('%j is crash-safe: %s', (version, isSafe) => {
  expect(isCrashSafeServer(version)).toBe(isSafe);
});

test('no cluster is founded on a server that loses writes in a crash', async () => {
  const flags = newCluster({ url: await posingAs('2.10.22') });
  expect(await foundingProblem(flags)).toMatch(/version 2.10.22.*Upgrade it to 2.10.23/);
  const { manager } = await streamsOf(nats.url);
  expect(await manager.streams.names(`skep.${flags.cluster}.>`).next()).toEqual([]);
});

test('a cluster that is on such a server runs, and is warned in its log and by the doctor', async () => {
  const node = await NodeProcess.start({ 'nats-url': nats.url, 'cluster-key-file': keyFile() });
  await node.stop();
  await node.start({ 'nats-url': await posingAs('2.10.22') });
  await node.buyBatch();
  const { checks } = await node.json('/skep/doctor');
  expect(checks.find(({ name }) => name === 'NATS server')).toMatchObject({
    verdict: 'warning',
    detail: expect.stringContaining('Upgrade it to 2.10.23'),
  });
  expect(node.log).toContain('can lose acknowledged writes');
});
