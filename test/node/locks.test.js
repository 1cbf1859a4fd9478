import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { VALIDATOR } from '../../dist/cluster/protocol/endpoints.js';
import { VAULT_UPLOADS, VAULTS } from '../../dist/cluster/protocol/vaults.js';
import { vaultBatchOf } from '../../dist/formats/swarm/stamp.js';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { reasonOf, seededBytes, unhex } from '../support/data.js';
import { bareMember } from '../support/members.js';
import { policyFile, startWitness } from '../support/outside-parties.js';
import { inDays, ok, outcomeOf, post, vaultAt } from '../support/vaults.js';
import { wrongClock } from '../support/wrong-clock.js';

const DAY = 86_400_000;
const SHARDS = { 'stamp-shards': 1, 'message-shards': 1 };
const content = seededBytes(20_000, 'the record');

/** One node without room for cache, so that whatever loses its hold is evicted. */
async function lockedVersion(options) {
  const nats = await startNats();
  const clock = await wrongClock(nats.servers[0].port);
  const cluster = await Cluster.start(1, { nats: clock, 'cache-capacity': 0, ...SHARDS, ...options });
  const [node] = cluster.nodes;
  const vault = vaultAt(node, 'records');
  await ok(vault.create({ retain: '30d', mode: 'compliance' }));
  return { nats, clock, cluster, node, vault, stored: await ok(vault.put('report', content)) };
}

const heldAt = (node) => async () => (await node.status()).heldJump?.since ?? null;

test('no command, route, request or clock frees a version under compliance retention, and a member that does is named', async () => {
  const { clock, cluster, node, vault, stored } = await lockedVersion();
  const { versionId, reference } = stored;
  const bypass = { versionId, bypassGovernance: true };
  const batch = await node.buyBatch(20);
  const command = (body) => post(node, '/skep/wallet/commands', body);

  // This member stands for an admin who can also send any request over NATS.
  const flags = {
    natsUrl: clock.url,
    clusterKeyFile: cluster.options['cluster-key-file'],
    roles: 'publisher',
  };
  const admin = await bareMember(flags);
  const ask = (endpoint, request) => reasonOf(admin.messenger.ask(endpoint, request, unhex(node.overlay)));
  const address = { vault: 'records', vaultId: null, ledgerSize: null, key: 'report', versionId };
  const { version } = await admin.messenger.ask(
    VAULTS.version,
    { ...address, erased: false, markers: false },
    unhex(node.overlay),
  );
  const upload = { batchId: vaultBatchOf(0), uploadId: version.file.uploadId };
  const chunks = (await node.chunks('reserve')).map(unhex);
  const record = (event) => ask(VALIDATOR.record, { event });

  async function tryEverything() {
    const tries = [
      [() => outcomeOf(vault.remove('report', bypass)), 'object_locked'],
      [() => outcomeOf(vault.erase('report', bypass)), 'object_locked'],
      [() => outcomeOf(vault.erase('report', { bypassGovernance: true })), 'object_locked'],
      [() => outcomeOf(vault.retain('report', { until: null }, bypass)), 'object_locked'],
      [
        () => outcomeOf(vault.retain('report', { until: inDays(9000), mode: 'governance' }, bypass)),
        'object_locked',
      ],
      [() => outcomeOf(vault.delete()), 'vault_not_empty'],
      [() => outcomeOf(command({ type: 'DeleteVault', vaultId: 1 })), 'not_permitted'],
      [() => outcomeOf(command({ type: 'Drain', overlay: node.overlay })), 'not_permitted'],
      [() => outcomeOf(command({ type: 'Remove', overlay: node.overlay })), 'not_permitted'],
      [() => outcomeOf(vault.update({ retain: null, versioning: 'suspended' })), 'ok'],
      [() => outcomeOf(vault.put('report', 'in its place')), 'ok'],
      [() => outcomeOf(vault.remove('report')), 'ok'],
      // The same chunks under a pin and a batch, which are then taken away.
      [() => outcomeOf(post(node, `/pins/${reference}`)), 'ok'],
      [() => outcomeOf(node.call(`/pins/${reference}`, { method: 'DELETE' })), 'ok'],
      [() => outcomeOf(post(node, `/pins/${reference}`)), 'ok'],
      [
        async () =>
          (await ok(post(node, `/skep/erase/${reference}`, { reason: 'to be rid of it' }))).chunksKept,
        6,
      ],
      [() => record({ type: 'UploadDropped', ...upload }), 'not_permitted'],
      [() => record({ type: 'HoldsReleased', ...upload, page: 1 }), 'rule_broken'],
      [() => record({ type: 'ChunksEvicted', addresses: chunks }), 'rule_broken'],
      [
        () =>
          record({
            type: 'ChunksErased',
            addresses: chunks,
            stamps: { batchId: upload.batchId, through: 1n },
          }),
        'not_permitted',
      ],
      [() => record({ type: 'ErasuresFinished', log: 'vaults-0', count: 99 }), 'not_permitted'],
      [() => ask(VAULT_UPLOADS.abandon, { shard: 0, uploadId: upload.uploadId }), 'accepted'],
      [() => ask(VALIDATOR.settle, { batchId: upload.batchId, uploadIds: [upload.uploadId] }), 'accepted'],
      [
        () => ask(VALIDATOR.observe, { event: { type: 'JumpConfirmed', jump: 0, witness: chunks[0] } }),
        'not_permitted',
      ],
    ];
    for (const [attempt, outcome] of tries) expect(await attempt(), String(attempt)).toBe(outcome);
    const commands = [
      ['rm', 'records/report', '--version-id', versionId, '--bypass-governance'],
      ['erase', 'records/report', '--reason', 'any', '--yes', '--bypass-governance'],
    ];
    expect((await Promise.all(commands.map((args) => node.skep(...args)))).map(({ code }) => code)).toEqual([
      1, 1,
    ]);
    expect(await ok(vault.get('report', { versionId }))).toEqual(content);
  }

  await node.upload(batch, content);
  await tryEverything();
  await node.upload(batch, content);
  clock.set(400 * DAY);
  await expect.poll(heldAt(node)).toBe('running');
  expect(await outcomeOf(vault.remove('report', bypass))).toBe('object_locked');
  await ok(post(node, '/skep/clock/accept'));
  await expect.poll(async () => (await node.json(`/stamps/${batch}`)).exists).toBe(false);
  await tryEverything();
  const lengthened =
    Date.parse((await ok(vault.stat('report', { versionId }))).retainUntil) - Date.parse(stored.retainUntil);
  expect(Math.round(lengthened / DAY)).toBe(400);
  expect((await node.skep('audit', '--bytes', '--json')).json).toMatchObject({ ok: true, findings: [] });

  // The member's own key can write whatever its log's rules allow, and those cannot see the vault.
  await admin.stop();
  await node.stop();
  const member = await bareMember({ ...flags, roles: undefined, dataDir: node.dataDir });
  await member.nodeRunner.submit(() => ({ type: 'UploadDropped', ...upload }));
  await member.stop();
  await node.start();
  await expect.poll(async () => (await node.status()).reserve).toBe(0);
  expect((await node.audit()).findings).toContainEqual({
    log: `node-${node.overlay}`,
    index: expect.any(Number),
    problem: expect.stringMatching(/freed the chunks of upload \w+, which its vault has not released/),
    signer: `0x${member.nodeKey.address.toString('hex')}`,
  });
});

test('a start that would end a lock is held back, and only a witness can vouch for the new time', async () => {
  const witness = await startWitness('clock');
  const { clock, node, vault, stored } = await lockedVersion({ 'witness-policy': policyFile([witness]) });
  const remove = () => outcomeOf(vault.remove('report', { versionId: stored.versionId }));
  const restartAfter = async (days) => {
    await node.stop();
    clock.set(days * DAY);
    await node.start();
    return heldAt(node)();
  };
  expect([await restartAfter(10), await restartAfter(40), await remove()]).toEqual([
    null,
    'start',
    'unavailable',
  ]);
  await ok(post(node, '/skep/clock/accept'));
  expect(await remove()).toBe('object_locked');

  witness.misbehave = ([status, body]) => [
    status,
    status === 200 ? witness.cosign(witness.text, Date.now() + 40 * DAY) : body,
  ];
  await expect.poll(async () => (await post(node, '/skep/attestations?fresh=true')) && remove()).toBe('ok');
});

test('a restore does not take a folder back to before a lock', async () => {
  const [node, backup] = [await NodeProcess.start(SHARDS), scratchFolder()];
  const vault = vaultAt(node, 'records');
  await ok(vault.create());
  await ok(vault.put('report', content));
  await node.skep('export', backup, '--chunks');
  await ok(vault.hold('report', true));
  await node.stop();
  rmSync(join(node.dataDir, 'nats'), { recursive: true });
  const { code, stderr } = await skep([
    'restore',
    backup,
    '--data-dir',
    node.dataDir,
    '--nats-port',
    '0',
    '--set-aside',
  ]);
  expect([code, stderr]).toEqual([1, expect.stringContaining('was locked after this export was made')]);
});
