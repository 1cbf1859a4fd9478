import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';

test('each actor can run apart from storage', async () => {
  const cluster = await Cluster.start(1, { roles: 'validator,syncer,collector' });
  const [storage] = cluster.nodes;
  const batch = await storage.buyBatch();
  expect((await storage.tryUpload(batch, 'x')).json).toMatchObject({
    code: 503,
    message: expect.stringContaining('runs no publisher'),
  });
  const publisher = await cluster.add({ roles: 'publisher' });
  expect((await publisher.tryUpload(batch, 'x')).json.message).toContain('No live member runs the issuer');
  const [issuer, validator] = await Promise.all(
    ['issuer', 'validator'].map((roles) => cluster.add({ roles })),
  );
  await cluster.settled();

  const content = seededBytes(9_000_000, 'apart');
  const reference = await publisher.upload(await publisher.buyBatch(), content, {
    'swarm-deferred-upload': 'true',
  });
  for (const node of cluster.nodes) expect((await node.download(reference)).equals(content)).toBe(true);
  const { streams, proofs } = clientOf(publisher);
  const streamId = await streams.create('apart');
  await streams.publish(streamId, { number: 1 });
  expect([await proofs.fileReceipt(reference), (await proofs.checkpoint()).unanchored]).toEqual([
    expect.stringContaining('skepReceipt'),
    [],
  ]);

  const appendsOf = async (node, kind) =>
    new RegExp(`skep_append_seconds_count{log="${kind}`).test((await node.succeed('/metrics')).body);
  expect([await appendsOf(issuer, 'stamps'), await appendsOf(storage, 'stamps')]).toEqual([true, false]);
  // The storing node serves a messages log until the validator says that it has caught up.
  await expect
    .poll(() => streams.publish(streamId, {}).then(() => appendsOf(validator, 'messages')))
    .toBe(true);
  expect((await cluster.settled()).map(({ chunks }) => chunks > 0)).toEqual([true, false, false, false]);

  await storage.skep('member', 'drain', publisher.overlay);
  expect([await publisher.child.exited, (await storage.audit()).findings]).toEqual([0, []]);
  await storage.stop();
  expect((await storage.tryStart({ roles: 'publisher' })).stderr).toContain('joined as a full node');
});
