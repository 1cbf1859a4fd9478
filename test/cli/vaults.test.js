import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { collect } from '../../src/base/collections.ts';
import { verifyReceipt } from '../../src/client/index.ts';
import { reasonOf, seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';

// The main paths, with few processes. test/interop/vault-commands.test.js goes through the rest.

let node, client, vaults;
beforeAll(async () => {
  node = await NodeProcess.start();
  client = clientOf(node);
  ({ vaults } = client);
});

const freshPath = () => join(scratchFolder(), 'new');

test("the README's example stores a file by name, fetches it and proves it", async () => {
  const [file, receipt] = [fileWith('a record'), freshPath()];
  const put = await node.skep('put', file, '--to', 'records', '--json');
  expect(put).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('Made the vault records'),
    json: { vault: 'records', key: 'file', size: 8 },
  });
  const { versionId, reference } = put.json;
  const [listed, got, proved] = await Promise.all([
    node.skep('ls', 'records', '--json'),
    node.skep('get', 'records/file'),
    node.skep('receipt', 'records/file', '-o', receipt, '--json'),
  ]);
  expect(listed.json.objects).toMatchObject([{ key: 'file', versionId, reference, retainUntil: null }]);
  expect(got.stdout).toBe('a record');
  const means = { genesis: proved.json.genesis, content: Buffer.from('a record') };
  expect(await verifyReceipt(readFileSync(receipt, 'utf8'), means)).toMatchObject({
    vault: 'records',
    key: 'file',
    versionId,
    contentChecked: true,
  });
});

test('a folder goes in and comes out, and putting it again versions only what changed', async () => {
  const [folder, copy] = [scratchFolder(), freshPath()];
  mkdirSync(join(folder, 'bin'));
  writeFileSync(join(folder, 'bin/run'), 'run', { mode: 0o755 });
  writeFileSync(join(folder, 'large'), seededBytes(1_500_000, 'vault folder'));
  writeFileSync(join(folder, 'notes'), 'one', { mode: 0o600 });
  const put = async () => (await node.skep('put', folder, '--to', 'folders/site', '--json')).json;
  expect(await put()).toMatchObject({ stored: 3, unchanged: 0 });
  writeFileSync(join(folder, 'notes'), 'two');
  expect(await put()).toMatchObject({ stored: 1, unchanged: 2 });
  const versions = await collect(vaults.objects('folders', { versions: true, limit: 2 }));
  expect(versions.map(({ key }) => key)).toEqual(['site/bin/run', 'site/large', 'site/notes', 'site/notes']);

  expect((await node.skep('get', 'folders/site/', '-o', copy)).code).toBe(0);
  execFileSync('diff', ['-r', folder, copy]);
  expect([statSync(join(copy, 'bin/run')).mode & 0o100, statSync(join(copy, 'notes')).mode & 0o777]).toEqual([
    0o100, 0o600,
  ]);
});

test('no key becomes a path outside the target of get', async () => {
  const [around, elsewhere] = [scratchFolder(), scratchFolder()];
  const target = join(around, 'target');
  mkdirSync(target);
  symlinkSync(elsewhere, join(target, 'linked'));
  symlinkSync(join(elsewhere, 'file'), join(target, 'link'));
  const unsafe = ['../up', '/root', 'a//b', 'x/.', 'back\\slash', 'nul\0', 'both', 'linked/in', 'link'];
  await vaults.create('hostile');
  const metadata = { 'skep-link': elsewhere };
  await Promise.all([...unsafe, 'both/in'].map((key) => vaults.put('hostile', key, key, { metadata })));

  const { code, json } = await node.skep('get', 'hostile', '-o', target, '--json');
  expect([code, json.files, json.leftOut.map(({ path }) => path).toSorted()]).toEqual([
    1,
    1,
    unsafe.toSorted(),
  ]);
  expect([readdirSync(around), readdirSync(elsewhere), readdirSync(target).toSorted()]).toEqual([
    ['target'],
    [],
    ['both', 'link', 'linked'],
  ]);
  expect(readFileSync(join(target, 'both/in'), 'utf8')).toBe('both/in');
});

test('bad input makes no vault', async () => {
  const file = fileWith('refused');
  const results = await Promise.all([
    node.skep('put', `${file}.missing`, '--to', 'never'),
    node.skep('put', file, '--to', 'never', '--until', '2001-01-01'),
    node.skep('put', file, '--to', 'never', '--until', '3033-12-31'),
  ]);
  expect(results).toMatchObject([
    { code: 1, stderr: expect.stringContaining('Cannot read') },
    { code: 1, stderr: expect.stringContaining('has passed') },
    { code: 2, stderr: expect.stringContaining('more than 100 years away') },
  ]);
  expect(await reasonOf(vaults.show('never'))).toBe('vault_not_found');
});

test('the library keeps versions, and a lock binds removal and erasure', async () => {
  await vaults.create('locks', { retain: '7y' });
  const first = await vaults.put('locks', 'key', 'first', { encrypt: true });
  const { versionId } = first;
  await vaults.put('locks', 'key', 'second');
  expect(String(await vaults.get('locks', 'key', { versionId, start: 1, end: 4 }))).toBe('irs');
  expect(await vaults.remove('locks', 'key')).toMatchObject({ deleteMarker: true, removed: false });
  expect(await reasonOf(vaults.get('locks', 'key'))).toBe('key_not_found');
  expect(await reasonOf(vaults.erase('locks', 'key', { reason: 'a test' }))).toBe('object_locked');

  await vaults.hold('locks', 'key', { versionId });
  const means = {
    genesis: await client.genesis(),
    content: Buffer.from('first'),
    reference: first.reference,
  };
  expect(await verifyReceipt(await vaults.receipt('locks', 'key', { versionId }), means)).toMatchObject({
    versionId,
    retainUntil: first.retainUntil,
    legalHold: true,
    contentChecked: true,
  });
  const remove = () => vaults.remove('locks', 'key', { versionId, bypassGovernance: true });
  expect(await reasonOf(remove())).toBe('object_locked');
  await vaults.hold('locks', 'key', { versionId, release: true });
  expect(await remove()).toMatchObject({ versionId, removed: true });
});

test('an erasure has a receipt, and explain tells of it', async () => {
  const receipt = freshPath();
  await vaults.create('staff');
  const { versionId } = await vaults.put('staff', 'jones', seededBytes(10_000, 'jones'));
  const erased = await node.skep(
    'erase',
    'staff/jones',
    '--reason',
    'request #1',
    '--yes',
    '--receipt',
    receipt,
    '--json',
  );
  expect(erased).toMatchObject({ code: 0, json: { versionIds: [versionId], chunksKept: 0, pending: [] } });
  expect(
    await verifyReceipt(readFileSync(receipt, 'utf8'), { genesis: await client.genesis() }),
  ).toMatchObject({
    kind: 'erasure',
    reason: 'request #1',
    erased: [{ versionId }],
  });
  expect((await node.skep('explain', 'staff/jones', '--json')).json).toMatchObject({
    state: 'erased',
    holders: [],
    erasures: [{ reason: 'request #1', erasedOn: [node.overlay], pending: [] }],
  });
});

test("a tenant's token shows only its own, and its account pays and owns", async () => {
  const tokenFile = freshPath();
  const { account } = await client.tenants.create('team', { quota: 2 ** 40 });
  await client.token.transfer(account, 10n ** 22n);
  expect((await node.skep('access-key', 'create', '--tenant', 'team', '-o', tokenFile)).code).toBe(0);
  expect(statSync(tokenFile).mode & 0o777).toBe(0o600);

  const team = clientOf(node, undefined, { token: readFileSync(tokenFile, 'utf8').trim() });
  await team.vaults.create('teams-own');
  expect(await team.streams.create('events')).toBe(`${account}/events`);
  expect(String(await team.files.get(await team.files.put('paid by the team')))).toBe('paid by the team');
  const { json } = await skep(['ls', '--json', '--api', node.api, '--api-token-file', tokenFile]);
  expect(json.vaults).toMatchObject([{ name: 'teams-own', tenant: 'team' }]);
});
