import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { SkepClient } from '../../dist/client/index.js';
import { countChunks } from '../../dist/formats/swarm/splitter.js';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { atLevel } from '../support/damage.js';
import { seededBytes } from '../support/data.js';
import { installPythonVerifier } from '../support/python-verifier.js';
import { receiptFrom, scratchPath } from '../support/receipts.js';
import { buildRelease1 } from '../support/release-1.js';

const SMALL = { 'stamp-shards': 1, 'message-shards': 1 };
let node, genesis, verifyInPython;

beforeAll(async () => {
  [node, verifyInPython] = await Promise.all([NodeProcess.start(SMALL), installPythonVerifier()]);
  ({ genesis } = await node.status());
});

async function put(...args) {
  const { json, code, stderr } = await node.skep('put', ...args, '--json');
  if (code !== 0) throw new Error(stderr);
  return json;
}

/** Both verifiers must take the content, and refuse it with one bit flipped. */
async function expectToProve({ path }, content, ...flags) {
  const other = Buffer.from(content);
  other[1] ^= 1;
  for (const given of [content, other]) {
    const args = [path, '--genesis', genesis, '--content', fileWith(given), ...flags];
    const inPython = await verifyInPython(...args).then(
      () => true,
      (error) => given === content && String(error),
    );
    const { code, stderr } = await skep(['verify', ...args]);
    expect([code === 0 || (given === content && stderr), inPython]).toEqual([
      given === content,
      given === content,
    ]);
  }
}

test.each([1, 2, 3, 4])(
  'receipts prove a file at level %i, a range of it, and its plaintext',
  async (level) => {
    const content = seededBytes(level === 4 ? 170_000 : 500_000, level);
    const flags = [fileWith(content), '--redundancy', String(level)];
    const { reference } = await put(...flags);
    const receipt = await receiptFrom(node, reference, '--range', '5000-99999');
    await expectToProve(receipt, content);
    await expectToProve(receipt, content.subarray(5000, 100_000));
    const secret = (await put(...flags, '--encrypt')).reference;
    await expectToProve(await receiptFrom(node, secret), content, '--reference', secret);
    expect((await node.skep('explain', reference, '--json')).json).toMatchObject({
      chunks: countChunks(content.length, level) + 1,
      chunksMissing: 0,
    });
  },
);

test('a receipt holds without the hash that proves the level, and not with another', async () => {
  const content = seededBytes(30_000, 'level');
  const { reference } = await put(fileWith(content), '--redundancy', '2');
  const { receipt, warnings } = await node.json(`/skep/receipts/${reference}?version=2`);
  const saved = (json) => ({ path: fileWith(JSON.stringify(json)) });
  expect(warnings).toEqual([]);
  await expectToProve(saved({ ...receipt, treeHash: null }), content);
  const first = await node.json(`/skep/receipts/${reference}`);
  expect(first).not.toHaveProperty('treeHash');
  await expectToProve(saved(first), content);
  const forged = [saved({ ...receipt, treeHash: reference }).path, '--genesis', genesis];
  expect((await skep(['verify', ...forged])).code).toBe(1);
  await expect(verifyInPython(...forged)).rejects.toThrow();
});

test('a folder is stored, proved, exported and erased with its parities', async () => {
  const [folder, content] = [scratchFolder(), seededBytes(30_000, 'in a folder')];
  writeFileSync(join(folder, 'large.bin'), content);
  // So many first letters make the manifest's root longer than one chunk.
  for (const letter of 'abcdefghijkmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ')
    writeFileSync(join(folder, `${letter}.txt`), letter);
  const { reference } = await put(folder, '--redundancy', '1');
  await expectToProve(await receiptFrom(node, `${reference}/large.bin`), content);
  const whole = await receiptFrom(node, reference);
  expect((await whole.verify()).json.folder).toBe(true);
  expect((await verifyInPython(whole.path, '--genesis', genesis)).size).toBeNull();
  const copy = scratchPath('copy');
  await node.skep('get', reference, '-o', copy);
  expect(readFileSync(join(copy, 'large.bin'))).toEqual(content);

  const exported = scratchPath('export');
  expect((await node.skep('export', exported, '--chunks', '--json')).json.chunksAdded).toBe(
    (await node.chunks('reserve')).length,
  );
  expect(
    (await node.skep('erase', reference, '--reason', 'on request', '--yes', '--json')).json.chunksKept,
  ).toBe(0);
});

test('put --to stores only what changed, and what is below the level that is asked for', async () => {
  const [folder, content] = [join(scratchFolder(), 'files'), seededBytes(30_000, 'object')];
  mkdirSync(folder);
  writeFileSync(join(folder, 'a.bin'), content);
  const stored = [];
  for (const flags of [['--redundancy', '1'], [], ['--redundancy', '1'], ['--redundancy', '3']])
    stored.push((await put(folder, '--to', 'records/', ...flags)).stored);
  expect(stored).toEqual([1, 0, 0, 1]);
  await expectToProve(
    await receiptFrom(node, 'records/a.bin', '--range', '100-8999'),
    content.subarray(100, 9000),
  );
  const path = scratchPath('erasure.json');
  await node.skep('erase', 'records/a.bin', '--reason', 'on request', '--yes', '--receipt', path);
  await expectToProve({ path }, content);
  expect((await node.skep('put', folder, '--redundancy', '5')).code).toBe(2);
});

test("the choice of a batch counts parities, also those of the node's own level", async () => {
  const coding = await NodeProcess.start({ ...SMALL, 'redundancy-level': 4 });
  const client = new SkepClient({ url: coding.api });
  await client.files.put('small', { size: 2 ** 32 });
  // Without parities, 4 GiB would get a depth of 23.
  expect((await client.batches.list()).map(({ depth }) => depth > 23)).toEqual([true]);
});

test('a level above 0 waits for the upgrade', async () => {
  const old = await NodeProcess.start({ ...SMALL, program: (await buildRelease1()).program });
  const batch = await old.buyBatch();
  await old.stop();
  const upgraded = await NodeProcess.start({ 'data-dir': old.dataDir });
  expect((await upgraded.tryUpload(batch, 'x', atLevel(1))).json.reason).toBe('upgrade_needed');
  await upgraded.upload(batch, 'x', atLevel(0));
  await upgraded.skep('upgrade');
  expect((await upgraded.tryUpload(batch, 'x', atLevel(1))).status).toBe(201);
});
