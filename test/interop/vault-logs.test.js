import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { verifyReceipt } from '../../src/client/index.ts';
import { digestOf, seededBytes } from '../support/data.js';
import { FEW_SHARDS, withNats } from '../support/moves.js';
import { filesHolding, newTenant, ok, outcomeOf, vaultAt } from '../support/vaults.js';

test('a vaults log is archived, rebuilt, moved and followed by a node that starts from a synced state', async () => {
  const node = await NodeProcess.start({ ...FEW_SHARDS, 'archive-after': '300ms', 'archive-step': 10 });
  const [{ genesis }, { token }] = [await node.status(), await newTenant(node, 'team', 2 ** 20)];
  const vault = vaultAt(node, 'records', token);
  await ok(vault.create({ retain: '1y' }));
  const contentOf = (number) => seededBytes(5000, `record ${number}`);
  for (let number = 0; number < 20; number++) await ok(vault.put(`record-${number}`, contentOf(number)));
  const trimmed = async () => (await node.skep('events', '--log', 'ledger', '--type', 'LogTrimmed')).stdout;
  await expect.poll(trimmed).toContain('vaults-0');
  expect(String((await node.call('/metrics')).body)).toContain('log="vaults-0"');

  // Both need entries that only the archive still has.
  const { receipt } = await ok(vault.receipt('record-1'));
  expect(await verifyReceipt(JSON.stringify(receipt), { genesis, content: contentOf(1) })).toMatchObject({
    key: 'record-1',
  });
  expect(await ok(vault.erase('record-0', { bypassGovernance: true }))).toMatchObject({
    chunks: 3,
    chunksKept: 0,
  });
  const listing = await ok(vault.list({ versions: true }));

  await node.stop();
  const nats = await startNats();
  for (const args of [['rebuild'], ['move', '--nats-url', nats.url]]) {
    const { code, stderr } = await skep([...args, '--data-dir', node.dataDir]);
    expect(code, stderr).toBe(0);
  }
  const shared = { 'nats-url': nats.url, 'nats-port': undefined };
  await node.start(shared);
  const joined = await NodeProcess.start({
    ...shared,
    'state-sync': true,
    'cluster-key-file': join(node.dataDir, 'keys', 'cluster.key'),
  });
  expect(await withNats(nats.url, ({ streams }) => streams.names().next())).toContain('SKEP_main_vaults-0');
  const metrics = async () => String((await joined.call('/metrics')).body);
  await expect.poll(metrics).toMatch(/lag_entries\{[^}]*log="vaults-0"[^}]*\} 0/);
  await node.stop();
  const there = vaultAt(joined, 'records', token);
  await expect.poll(async () => (await there.list({ versions: true })).json).toEqual(listing);
  expect(await outcomeOf(there.get('record-0'))).toBe('erased');
  await node.start(shared);
  expect([
    filesHolding([node.dataDir, joined.dataDir], contentOf(0)),
    (await joined.audit()).findings,
  ]).toEqual([[], []]);
});

test('nodes that are killed during uploads leave neither a name without bytes nor bytes held by no name', async () => {
  const cluster = await Cluster.start(3, FEW_SHARDS);
  const { token } = await newTenant(cluster.nodes[0], 'team', 2 ** 30);
  const through = cluster.nodes.map((node) => vaultAt(node, 'records', token));
  await ok(through[0].create());
  const acknowledged = [];
  const contentOf = (key) => seededBytes(key.endsWith('0') ? 10 * 2 ** 20 : 6000, key);

  for (const [round, victim] of cluster.nodes.entries()) {
    const before = acknowledged.length;
    const writers = through.map(async (vault, writer) => {
      for (let number = 1; victim.child.running; number++) {
        const key = `${round}-${writer}-${number}`;
        if ((await outcomeOf(vault.put(key, contentOf(key))).catch(() => 'cut off')) === 'ok')
          acknowledged.push(key);
      }
    });
    await expect.poll(() => acknowledged.length).toBeGreaterThan(before + 25);
    await victim.kill();
    await Promise.all(writers);
    await victim.start();
    await cluster.settled();
  }

  const { objects } = await ok(through[1].list());
  expect(objects.map(({ key }) => key)).toEqual(expect.arrayContaining(acknowledged));
  for (const { key } of objects)
    expect(digestOf(await ok(through[2].get(key))), key).toBe(digestOf(contentOf(key)));
  expect((await cluster.nodes[0].skep('audit', '--bytes', '--json')).json.findings).toEqual([]);
  await Promise.all(objects.map(({ key, versionId }) => ok(through[0].remove(key, { versionId }))));
  const left = async () => [
    (await cluster.nodes[0].json('/skep/tenants/team')).used,
    ...(await cluster.settled()).map(({ reserve }) => reserve),
  ];
  await expect.poll(left).toEqual([0, 0, 0, 0]);
});
