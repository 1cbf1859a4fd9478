import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { extract } from 'tar';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { call } from '../../harness/http.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { encode, uint } from '../../src/codec/codec.ts';
import { LAYOUT_KEY } from '../../src/projections/layout.ts';
import { RocksStore } from '../../src/storage/rocks-store.ts';
import { digestOf, seededBytes } from '../support/data.js';
import { ok, post, vaultAt } from '../support/vaults.js';

const FIXTURES = readdirSync('test/fixtures').filter((name) => name.endsWith('.tar.gz'));

async function unpacked(name) {
  const cwd = scratchFolder();
  await extract({ file: join('test/fixtures', name), cwd });
  return {
    path: (...parts) => join(cwd, ...parts),
    ...JSON.parse(readFileSync(join(cwd, 'expected.json'), 'utf8')),
  };
}

test.each(FIXTURES)('%s opens whole: its data folder, export, checkpoint and receipt', async (name) => {
  const { path, genesis, stateRoot, indexDigest, answers } = await unpacked(name);
  const trusted = ['--genesis', genesis, '--json'];
  const [audited, verified] = await Promise.all([
    skep(['audit', '--archive', path('export'), '--since', path('checkpoint.txt'), '--bytes', ...trusted]),
    skep(['verify', path('receipt.json'), '--content', fileWith(seededBytes(10_000, 'file')), ...trusted]),
  ]);
  expect([audited.json, verified.json]).toMatchObject([
    { findings: [], stateRoot, nodes: [{ indexDigest }] },
    { ok: true },
  ]);

  const node = await NodeProcess.start({ 'data-dir': path('data') });
  expect(await node.status()).toMatchObject({ genesis, stateRoot, indexDigest });
  // Once the fixture is a year old, its age is a jump of the clock.
  await node.succeed('/skep/clock/accept', { method: 'POST' });
  expect((await node.status()).problem).toBe(null);
  for (const [route, digest] of Object.entries(answers))
    expect(digestOf((await node.succeed(route)).body), route).toBe(digest);
  await node.upload(await node.buyBatch(), 'and it goes on');
  expect((await node.audit()).findings).toEqual([]);
});

test('a cluster of release 1 stays on its rules until it is upgraded, and replays across that', async () => {
  const { path, genesis } = await unpacked(FIXTURES[0]);
  const node = await NodeProcess.start({ 'data-dir': path('data') });
  await node.succeed('/skep/clock/accept', { method: 'POST' });
  const versionAfter = async (...args) => (await node.skep(...args, '--json')).json.rulesVersion;
  const vault = vaultAt(node, 'records');
  const early = await Promise.all([
    vault.create(),
    post(node, '/skep/tenants/team'),
    post(node, `/skep/erase/${genesis}`, { reason: 'any' }),
    post(node, '/skep/s3-access'),
  ]);
  expect(String((await call((await node.status()).s3Url)).body)).toMatch(
    /<Code>NotImplemented<.*The S3 API.*skep upgrade/,
  );
  for (const { json } of early)
    expect(json).toMatchObject({
      reason: 'upgrade_needed',
      message: expect.stringContaining('skep upgrade'),
    });
  const versions = [];
  for (const args of [['status'], ['upgrade', '--check'], ['upgrade'], ['upgrade']])
    versions.push(await versionAfter(...args));
  expect(versions).toEqual([1, 1, 2, 2]);

  await node.upload(await node.buyBatch(), 'under the new rules');
  await ok(vault.create());
  await ok(vault.put('first', 'in a new kind of log'));
  const audited = await node.skep('audit', '--genesis', genesis, '--since', path('checkpoint.txt'), '--json');
  expect(audited.json.findings).toEqual([]);
  await node.stop();
  expect(JSON.parse(readFileSync(path('data', 'node.json'), 'utf8')).version).toBe(2);
  const rebuilt = await skep(['rebuild', '--data-dir', path('data'), '--json']);
  await node.start();
  expect(await node.status()).toMatchObject({ rulesVersion: 2, stateRoot: rebuilt.json.stateRoot });
  expect(String(await ok(vault.get('first')))).toBe('in a new kind of log');
});

test('each format that a newer Skep wrote is refused with the remedy', async () => {
  const bump = (file, field) =>
    writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, 'utf8')), [field]: 99 }));
  const start = ({ path }) => new NodeProcess({ 'data-dir': path('data') }).tryStart();
  const cases = {
    folder: [({ path }) => bump(path('data', 'node.json'), 'version'), start],
    archive: [({ path }) => bump(path('data', 'archive', 'heads.json'), 'version'), start],
    projections: [
      async ({ path }) => {
        const store = await RocksStore.open(path('data', 'projections'));
        await store.write([{ key: LAYOUT_KEY, value: encode(uint, 99) }]);
        await store.close();
      },
      start,
    ],
    export: [
      ({ path }) => bump(path('export', 'export.json'), 'skepExport'),
      ({ path }) => skep(['audit', '--archive', path('export')]),
    ],
    receipt: [
      ({ path }) => bump(path('receipt.json'), 'skepReceipt'),
      ({ path, genesis }) => skep(['verify', path('receipt.json'), '--genesis', genesis]),
    ],
  };
  for (const [format, [age, open]] of Object.entries(cases)) {
    const fixture = await unpacked(FIXTURES.at(-1));
    await age(fixture);
    expect(await open(fixture), format).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^error: .*upgrade/im),
    });
  }
});
