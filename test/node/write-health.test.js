import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { HEALTHY, healthOf, readinessOf } from '../support/health.js';
import { streamsOf } from '../support/streams.js';

test('an idle node is not ready while JetStream has no quorum, and is again without a write', async () => {
  const { nats, nodes } = await Cluster.start(1, { servers: 3, 'stamp-shards': 1, 'message-shards': 1 });
  const [[node], [first, ...others]] = [nodes, nats.servers];
  await node.stop();
  await node.start({ 'nats-url': first.url });
  const { manager } = await streamsOf(first.url);
  const lengths = async () => (await manager.streams.list().next()).map(({ state }) => state.last_seq);
  const before = await lengths();

  await Promise.all(others.map((server) => server.kill()));
  await expect.poll(() => readinessOf(node)).toBe(400);
  expect(await healthOf(node)).toEqual({
    readiness: 400,
    problem: expect.stringContaining('a majority of the NATS servers'),
    doctor: 'problem',
    metric: 0,
  });

  await Promise.all(others.map((server) => server.start()));
  await expect.poll(() => healthOf(node)).toEqual(HEALTHY);
  await expect.poll(lengths).toEqual(before);
  expect(node.log).toMatch(/Writes fail/);
});
