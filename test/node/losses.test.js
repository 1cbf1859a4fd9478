import { readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { seededBytes } from '../support/data.js';

const SMALL = { 'stamp-shards': 1, 'message-shards': 1 };
const DEFERRED = { 'swarm-deferred-upload': 'true' };

const replicationOf = async (node) =>
  (await node.json('/skep/doctor')).checks.find(({ name }) => name === 'Replication');

test('chunks that only a removed member had are reported as lost, until they are uploaded again', async () => {
  const cluster = await Cluster.start(2, SMALL);
  const [survivor, holder] = cluster.nodes;
  const batch = await holder.buyBatch();
  const [copied, stranded] = [seededBytes(10_000, 'copied'), seededBytes(10_000, 'stranded')];
  await holder.upload(batch, copied);
  await survivor.stop();
  await holder.upload(batch, stranded, DEFERRED);
  await holder.kill();
  await survivor.start();
  expect((await survivor.status()).underReplicated).toBeGreaterThan(0);

  await survivor.skep('member', 'remove', holder.overlay);
  expect((await survivor.status()).underReplicated).toBeGreaterThan(0);
  await expect.poll(() => survivor.status()).toMatchObject({ lost: 4, underReplicated: 4 });
  expect((await survivor.skep('status')).stdout).toMatch(/Replication +4 chunks lost/);
  expect((await survivor.skep('doctor')).code).toBe(1);
  expect(survivor.log).toContain(`were only on member ${holder.overlay}`);

  // A member that holds no chunks knows it too, and so does one that has lost its projections.
  const light = await cluster.add({ light: true });
  await survivor.stop();
  rmSync(join(survivor.dataDir, 'projections'), { recursive: true });
  await survivor.start();
  await expect
    .poll(() => replicationOf(light))
    .toMatchObject({ verdict: 'problem', detail: expect.stringMatching(/^4 paid chunks/) });

  await survivor.upload(await survivor.buyBatch(), stranded);
  await cluster.settled();
  expect([(await replicationOf(survivor)).verdict, (await survivor.audit()).findings]).toEqual(['ok', []]);
});

test('what was unpinned or overwritten is not missed when its member is removed', async () => {
  const cluster = await Cluster.start(1, SMALL);
  const [first] = cluster.nodes;
  const { batchID: mutable } = await first.json(`/stamps/${24_000n * 17_280n}/17`, {
    method: 'POST',
    headers: { immutable: 'false' },
  });
  // A bucket has two slots, so among 4,000 chunks some are overwritten.
  for (let seed = 0; seed < 4; seed++) await first.upload(mutable, seededBytes(4_096_000, seed));
  const pinned = await first.upload(await first.buyBatch(), 'pinned for a while', { 'swarm-pin': 'true' });
  await first.succeed(`/pins/${pinned}`, { method: 'DELETE' });
  await expect.poll(async () => (await first.status()).gcSize).toBeGreaterThan(0);
  const second = await cluster.add();
  await cluster.settled();
  await first.kill();
  await second.skep('member', 'remove', first.overlay);
  expect(await cluster.settled()).toMatchObject([{ lost: 0, gcSize: 0 }]);
});

test('a member gives no receipt for bytes that have rotted unnoticed, so a drain loses nothing', async () => {
  const cluster = await Cluster.start(2, SMALL);
  const [staying, leaving] = cluster.nodes;
  const content = seededBytes(100_000, 'rots');
  const reference = await staying.upload(await staying.buyBatch(), content);
  await cluster.settled();
  const folder = join(staying.dataDir, 'chunks');
  for (const name of readdirSync(folder).filter((each) => statSync(join(folder, each)).size > 4096))
    writeFileSync(join(folder, name), Buffer.alloc(100_000, 1), { flag: 'r+' });
  await staying.skep('member', 'drain', leaving.overlay);
  await leaving.child.exited;
  expect(await staying.download(reference)).toEqual(content);
});
