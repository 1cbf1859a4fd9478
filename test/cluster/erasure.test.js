import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { filesHolding, newTenant, ok, outcomeOf, post, vaultAt } from '../support/vaults.js';

test('three nodes serve one vault, and an erasure reaches caches, a node that was away, exports and restores', async () => {
  const cluster = await Cluster.start(3, { replicas: 3, 'stamp-shards': 2, 'message-shards': 1 });
  const [first, second, away] = cluster.nodes;
  const gateway = await cluster.add({ light: true });
  const through = cluster.nodes.map((node) => vaultAt(node, 'people'));
  await ok(through[0].create());

  // Each write shows at once through the next node.
  for (const [number, vault] of through.entries()) {
    const { versionId } = await ok(vault.put('counter', `write ${number}`));
    const next = through[(number + 1) % through.length];
    expect([String(await ok(next.get('counter'))), (await ok(next.list())).objects[0].versionId]).toEqual([
      `write ${number}`,
      versionId,
    ]);
  }
  const key = await newTenant(first, 'team');
  const outcomes = () =>
    Promise.all(
      cluster.running.map((node) =>
        outcomeOf(node.call('/skep/vaults', { headers: { authorization: `Bearer ${key.token}` } })),
      ),
    );
  expect(await outcomes()).toEqual(Array(4).fill('ok'));
  await ok(second.call(`/skep/access-keys/${key.accessKeyId}`, { method: 'DELETE' }));
  expect(await outcomes()).toEqual(Array(4).fill('unauthorized'));

  const [common, secret, plain] = [
    seededBytes(40 * 4096, 'common'),
    seededBytes(100 * 4096, 'secret'),
    seededBytes(9000, 'by reference'),
  ];
  const { reference } = await ok(through[0].put('person', Buffer.concat([common, secret])));
  await ok(through[1].put('other', common));
  const plainReference = await first.upload(await first.buyBatch(), plain);
  await Promise.all([ok(through[3].get('person')), gateway.download(plainReference)]);
  await cluster.settled();
  const backup = scratchFolder();
  await first.skep('export', backup, '--chunks');
  const places = [
    ...cluster.nodes.map(({ dataDir }) => dataDir),
    ...cluster.nats.servers.map(({ folder }) => folder),
    backup,
  ];
  const copies = () =>
    [secret.subarray(0, 10 * 4096), plain].map((content) => filesHolding(places, content).length);
  await expect.poll(copies).toEqual([5, 5]);

  await away.stop();
  const report = await ok(through[1].erase('person'));
  expect(report).toMatchObject({
    chunks: 143,
    chunksKept: 40,
    pending: [{ overlay: away.overlay, live: false }],
  });
  expect(report.erasedOn.toSorted()).toEqual([first, second, gateway].map(({ overlay }) => overlay).sort());
  expect(await ok(post(gateway, `/skep/erase/${plainReference}`, { reason: 'on request' }))).toMatchObject({
    chunks: 4,
    chunksKept: 0,
  });
  const [renewed, audited] = await Promise.all([first.skep('export', backup, '--json'), second.audit()]);
  expect([renewed.code, renewed.json]).toMatchObject([0, { chunksErased: 107, chunksLost: 0 }]);
  expect(audited).toMatchObject({ ok: true, erasures: 2, erasuresPending: [away.overlay] });
  expect(copies()).toEqual([1, 1]);

  await away.start();
  expect([filesHolding(places, secret), filesHolding(places, plain)]).toEqual([[], []]);
  expect((await away.call(`/bytes/${reference}`)).status).toBe(404);
  expect(await ok(vaultAt(away, 'people').get('other'))).toEqual(common);
  await cluster.settled();
  expect((await away.skep('audit', '--bytes', '--json')).json).toMatchObject({
    ok: true,
    erasuresPending: [],
    replication: { short: 0 },
  });
  expect(filesHolding(places, secret)).toEqual([]);

  // The export was renewed while a member's log still held the erased chunks.
  await Promise.all(cluster.nodes.map((node) => node.kill()));
  const options = { 'data-dir': scratchFolder(), 'cluster-key-file': cluster.options['cluster-key-file'] };
  const restored = await skep([
    'restore',
    backup,
    '--data-dir',
    options['data-dir'],
    '--cluster-key-file',
    options['cluster-key-file'],
    '--nats-port',
    '0',
    '--json',
  ]);
  expect([restored.code, restored.json?.node.missing], restored.stderr).toEqual([0, 0]);
  const vault = vaultAt(await NodeProcess.start(options), 'people');
  expect([await outcomeOf(vault.get('person')), await ok(vault.get('other'))]).toEqual(['erased', common]);
  expect([filesHolding([options['data-dir']], secret), filesHolding([options['data-dir']], plain)]).toEqual([
    [],
    [],
  ]);
});
