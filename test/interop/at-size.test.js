import { execFileSync } from 'node:child_process';
import { cpSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { run } from '../support/tools.js';

test('among 100,000 events a receipt is under 16 KiB and needs no server, and Go opens the checkpoint', async () => {
  const cluster = await Cluster.start(3);
  const [node] = cluster.nodes;
  const batch = await node.buyBatch();
  const content = fileWith(seededBytes(3_000_000, 'evidence'));
  const {
    json: { reference },
  } = await node.skep('put', content, '--batch', batch, '--json');
  // The receipt's path runs through the stamps log. Uploads that arrive together share some events.
  const eventCount = async () => (await node.skep('events')).stdout.trimEnd().split('\n').length;
  for (let round = 0; (await eventCount()) < 100_000; round++) {
    expect(round).toBeLessThan(10);
    const clients = Array.from({ length: 50 }, async (_, client) => {
      for (let number = 0; number < 280; number++)
        await cluster.nodes[client % 3].upload(batch, `${round} ${client} ${number}`);
    });
    await Promise.all(clients);
  }
  await cluster.settled();

  const receipt = join(scratchFolder(), 'receipt.json');
  const {
    json: { checkpoint, verifierKeys, genesis, size },
  } = await node.skep('checkpoint', '--json');
  await node.skep('receipt', reference, '-o', receipt);
  await Promise.all([...cluster.nodes, ...cluster.nats.servers].map((each) => each.kill()));
  console.log(`The receipt has ${statSync(receipt).size} bytes.`);
  expect(statSync(receipt).size).toBeLessThan(16 * 1024);
  const verify = async (hash, path) =>
    (await skep(['verify', receipt, '--genesis', hash, '--content', path])).code;
  expect([
    await verify(genesis, content),
    await verify(genesis, fileWith(seededBytes(3_000_000, 'other'))),
    await verify('ab'.repeat(32), content),
  ]).toEqual([0, 1, 1]);

  const cwd = scratchFolder();
  cpSync('test/interop/signed-note.go', join(cwd, 'main.go'));
  for (const args of [['mod', 'init', 'judge'], ['get', 'golang.org/x/mod@v0.44.0'], ['build']])
    await run('go', args, { cwd });
  const open = (input) =>
    execFileSync(join(cwd, 'judge'), verifierKeys, { input, encoding: 'utf8', stdio: 'pipe' });
  expect(open(checkpoint)).toMatch(`3 signatures\nskep/${genesis}/ledger\n${size}\n`);
  expect(() => open(checkpoint.replace(`\n${size}\n`, `\n${size + 1}\n`))).toThrow('invalid signature');
});

test('node_modules comes back identical', async () => {
  const node = await NodeProcess.start();
  const [original, copy] = [join(scratchFolder(), 'original'), join(scratchFolder(), 'copy')];
  // The test runner keeps its cache in there, so a copy of it is what holds still.
  await run('cp', ['-a', 'node_modules', original]);
  const {
    json: { reference },
  } = await node.skep('put', original, '--json');
  expect((await node.skep('get', reference, '-o', copy)).code).toBe(0);
  const { length } = readdirSync(copy, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  console.log(`The tree has ${length} files.`);
  expect([await run('diff', ['-r', '--no-dereference', original, copy]), length > 5000]).toEqual(['', true]);
});
