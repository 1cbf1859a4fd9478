import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';

const SMALL = { 'stamp-shards': 1, 'message-shards': 1 };

const writesCheckOf = async (node) =>
  (await node.json('/skep/doctor')).checks.find(({ name }) => name === 'Writes');
const readinessOf = async (node) => (await node.call('/readiness')).status;

test.each([
  [{ 'min-free-disk': '1000TB' }, 'The disk is full'],
  [{ 'reserve-capacity': 0 }, 'The reserve is full'],
])('a node with %j does not say that it takes writes', async (options, cause) => {
  const node = await NodeProcess.start({ ...SMALL, ...options });
  expect(await writesCheckOf(node)).toMatchObject({
    verdict: 'problem',
    detail: expect.stringContaining(cause),
  });
  expect((await node.tryUpload(await node.buyBatch(), 'no room')).status).toBe(507);
  expect([await readinessOf(node), (await node.status()).problem]).toEqual([
    400,
    expect.stringContaining(cause),
  ]);
});

test('with too few members a node says that uploads fail, and is ready again without an upload', async () => {
  const cluster = await Cluster.start(2, SMALL);
  const [node, other] = cluster.nodes;
  const batch = await node.buyBatch();
  await other.stop();
  await expect.poll(async () => (await node.status()).problem).toContain('Uploads need 2 members');
  expect([(await node.tryUpload(batch, 'alone')).status, await readinessOf(node)]).toEqual([503, 400]);
  await other.start();
  await expect.poll(() => readinessOf(node)).toBe(200);
  expect((await writesCheckOf(node)).verdict).toBe('ok');
});
