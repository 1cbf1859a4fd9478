import { closeSync, openSync, readdirSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { freePort } from '../../harness/nats.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { digestOf, seededBytes } from '../support/data.js';

let node;
let folder;
beforeAll(async () => {
  node = await NodeProcess.start();
  folder = scratchFolder();
});

function fileWith(name, content) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

test('the node executable goes through put and get unchanged, and the audit passes', async () => {
  const { json: stored } = await node.skep('put', process.execPath, '--json');
  const copy = join(folder, 'node');
  expect((await node.skep('get', stored.reference, '-o', copy)).code).toBe(0);
  expect(digestOf(readFileSync(copy))).toBe(digestOf(readFileSync(process.execPath)));

  const { json: status } = await node.skep('status', '--json');
  const { code, json: report } = await node.skep('audit', '--json', '--genesis', status.genesis);
  const { overlay, gcSize, chunks, indexDigest, stateRoot } = status;
  expect({ code, ...report }).toMatchObject({
    code: 0,
    ok: true,
    stateRoot,
    findings: [],
    nodes: [{ overlay, gcSize, chunks, indexDigest, compared: true }],
  });
});

test('put prints just the reference, and uses a batch that it finds', async () => {
  await node.skep('batch', 'buy');
  const batchCount = async () => (await node.json('/stamps')).stamps.length;
  const before = await batchCount();
  const { stdout } = await node.skep('put', fileWith('föö bar.txt', 'foo'));
  expect([stdout, await batchCount()]).toEqual([
    '2387e8e7d8a48c2a9339c97c1dc3461a9a7aa07e994c5cb8b38fd7c1b3e6ea48\n',
    before,
  ]);
  expect((await node.skep('get', stdout.trim(), '-o', '-')).stdout).toBe('foo');
  await node.skep('put', fileWith('empty', ''), '--duration', '3y');
  expect(await batchCount()).toBe(before + 1);
});

test('a batch is bought by size and duration, and its label stays text in the list', async () => {
  const { json: bought } = await node.skep(
    'batch',
    'buy',
    '--size',
    '100MB',
    '--duration',
    '30d',
    '--label',
    'a\u001b[31m\nb',
    '--json',
  );
  expect(bought.remainingChunks * 4096).toBeGreaterThan(100e6);
  expect(bought.batchTTL / 86_400).toBeCloseTo(30, 2);
  expect((await node.skep('batch', 'list')).stdout).toMatch(
    new RegExp(`${bought.batchID} .* 30 days +a\\\\u001b\\[31m\\\\u000ab\n`),
  );
});

test('mistakes get one line, and the exit code of their kind', async () => {
  const unknown = 'ab'.repeat(32);
  const file = fileWith('small', 'small');
  const stored = await node.upload(await node.buyBatch(), 'stored');
  const cases = [
    [['put'], 2, "missing required argument 'path'"],
    [['get', unknown.slice(1), '-o', file], 2, '64 hexadecimal digits'],
    [['batch', 'buy', '--duration', '30'], 2, 'a duration such as'],
    [['member', 'drain', 'zz'], 2, 'is no overlay address'],
    [['put', join(folder, 'missing')], 1, 'no such file'],
    [['ls', stored], 1, 'manifest'],
    [['put', file, '--batch', unknown], 1, 'Batch not found'],
    [['get', unknown, '-o', file], 1, 'was not found'],
    [['get', stored, '-o', join(folder, 'no', 'such')], 1, 'Cannot write'],
    [['get', stored, '-o', folder], 1, 'it is a folder'],
    [['member', 'drain', node.overlay], 1, 'the last member'],
  ];
  for (const [args, exitCode, cause] of cases) {
    const { code, stderr } = await node.skep(...args);
    expect([code, stderr.trim().split('\n')], args.join(' ')).toEqual([
      exitCode,
      [expect.stringContaining(cause)],
    ]);
  }
  expect(readFileSync(file, 'utf8')).toBe('small');
  expect(await skep(['status', '--api', `127.0.0.1:${await freePort()}`])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('No node answers'),
  });
  expect(await skep(['start', '--replicas', 'many'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--replicas: "many"'),
  });
  expect(await node.skep('audit', '--genesis', unknown)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('The genesis hash is'),
  });
});

test('a damaged chunk is never served, get says so and writes nothing, and a new upload heals it', async () => {
  const lone = await NodeProcess.start();
  const content = seededBytes(6_000_000, 'rots');
  const batch = await lone.buyBatch();
  const reference = await lone.upload(batch, content);
  const slots = openSync(join(lone.dataDir, 'chunks', '000000.slots'), 'r+');
  writeSync(slots, 'rot', 5_000_000);
  closeSync(slots);

  await expect(lone.download(reference)).rejects.toThrow('aborted');
  const target = scratchFolder();
  const { code, stderr } = await lone.skep('get', reference, '-o', join(target, 'copy'));
  expect([code, stderr, readdirSync(target)]).toEqual([1, expect.stringContaining('is damaged'), []]);
  await expect.poll(() => lone.status()).toMatchObject({ lost: 1, underReplicated: 1 });

  await lone.upload(batch, content);
  expect(digestOf(await lone.download(reference))).toBe(digestOf(content));
  expect([(await lone.status()).underReplicated, (await lone.audit()).findings]).toEqual([0, []]);
});
