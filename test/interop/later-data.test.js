import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { copyOf, filesIn, nodeAheadOfBackup } from '../support/backups.js';
import { flipByte } from '../support/streams.js';

let history;
beforeAll(async () => {
  history = await nodeAheadOfBackup();
});

const restore = (backup, dataDir, ...flags) =>
  skep([
    'restore',
    backup,
    '--data-dir',
    dataDir,
    '--json',
    ...(flags.includes('--nats-url') ? [] : ['--nats-port', '0']),
    ...flags,
  ]);
const start = (dataDir) => NodeProcess.start({ 'data-dir': dataDir });

async function expectReadable(node, ...files) {
  for (const { reference, content } of files) expect(await node.download(reference)).toEqual(content);
}

function unnamedSlotsIn(dataDir) {
  const path = readdirSync(dataDir, { recursive: true }).find((name) => name.endsWith('unnamed.slots'));
  return readFileSync(join(dataDir, path));
}

describe('a restore into a folder that is ahead of the export', () => {
  test('is refused, and with --set-aside keeps the later file readable', async () => {
    const { backup, laterBackup, batch, first, second } = history;
    const dataDir = copyOf(history.dataDir, 'nats');
    const before = filesIn(dataDir);
    const refused = await restore(backup, dataDir);
    expect([refused.code, refused.stderr]).toEqual([1, expect.stringMatching(/6 later chunks.*--set-aside/)]);
    expect(filesIn(dataDir)).toEqual(before);

    expect((await restore(backup, dataDir, '--set-aside')).json).toMatchObject({
      setAside: { chunks: 6, unnamedSlots: 0 },
      node: { chunks: 6, missing: 0 },
    });
    expect((await restore(backup, dataDir)).json).toMatchObject({ setAside: null, node: { chunks: 6 } });
    const node = await start(dataDir);
    await node.upload(batch, Buffer.alloc(50_000, 'takes the slots of the later file'));
    await expectReadable(node, first, second);

    const laterFiles = filesIn(laterBackup);
    expect((await node.skep('export', laterBackup)).stderr).toContain('restored to an earlier point');
    expect(filesIn(laterBackup)).toEqual(laterFiles);

    await node.upload(batch, await node.download(second.reference));
    await node.stop();
    rmSync(join(dataDir, 'set-aside'), { recursive: true });
    await expectReadable(await node.start(), second);
    expect((await node.skep('audit', '--bytes', '--json')).json.findings).toEqual([]);
  });

  test('is refused also without its projections, and then saves the slots', async () => {
    const dataDir = copyOf(history.dataDir, 'nats', 'projections', 'node-log.json');
    expect((await restore(history.backup, dataDir)).stderr).toContain('bytes in 6 slots');
    expect((await restore(history.backup, dataDir, '--set-aside')).json.setAside.unnamedSlots).toBe(6);
    expect(unnamedSlotsIn(dataDir).includes(history.second.content)).toBe(true);
  });

  test('keeps the later entries that NATS has, and says so', async () => {
    const dataDir = copyOf(history.dataDir);
    const { json, stderr } = await restore(history.backup, dataDir, '--set-aside');
    expect([json.setAside, json.node.chunks, stderr]).toEqual([
      null,
      12,
      expect.stringContaining('They are kept'),
    ]);
  });
});

test('a folder whose node has only been restarted since the export is not ahead', async () => {
  const dataDir = copyOf(history.earlier);
  await (await start(dataDir)).stop();
  rmSync(join(dataDir, 'nats'), { recursive: true });
  expect((await restore(history.backup, dataDir)).json).toMatchObject({
    setAside: null,
    node: { chunks: 6 },
  });
});

test('the command that a restore prints starts the node, and no restore removes a member that runs', async () => {
  const nats = await startNats(1, ['authorization { user: skep, password: "it\'s-secret" }']);
  const keys = copyOf(join(history.dataDir, 'keys'));
  const dataDir = scratchFolder();
  cpSync(join(keys, 'node.key'), join(dataDir, 'keys', 'node.key'));
  const flags = [
    '--nats-url',
    nats.url.replace('//', "//skep:it's-secret@"),
    '--cluster-key-file',
    join(keys, 'cluster.key'),
  ];
  const { json, stdout } = await restore(history.backup, dataDir, ...flags);
  expect(stdout).not.toContain('secret');
  const command = json.next.replace(/^(npx )?skep/, () => 'exec "$0" "$1"');
  const child = new Child('sh', ['-c', `${command} --api-addr 127.0.0.1:0`, process.execPath, SKEP]);
  await child.printed(/Ctrl-C/);
  const keyless = await restore(history.backup, scratchFolder(), ...flags);
  expect([keyless.code, keyless.stderr]).toEqual([1, expect.stringContaining('is running')]);
});

test('a restore without a key removes no member that may hold later files, unless told to', async () => {
  const dataDir = copyOf(
    history.dataDir,
    'projections',
    'chunks',
    'node.json',
    'node-log.json',
    'keys/node.key',
  );
  expect((await restore(history.backup, dataDir)).stderr).toContain('add --remove-members');
  expect((await restore(history.backup, dataDir, '--remove-members')).json.node.replaced).toBe(1);
});

describe('when NATS is put back from an older backup', () => {
  function withOlderNats(...without) {
    const dataDir = copyOf(history.dataDir, 'nats', ...without);
    cpSync(join(history.earlier, 'nats'), join(dataDir, 'nats'), { recursive: true });
    return dataDir;
  }

  test('a node without projections halts and reclaims nothing, and the manual gets it going', async () => {
    const dataDir = withOlderNats('projections');
    const node = await start(dataDir);
    expect((await node.status()).problem).toContain('an older or another history');
    const backup = scratchFolder();
    expect((await node.skep('export', backup)).code).toBe(0);
    await node.stop();
    expect(filesIn(join(dataDir, 'chunks'))).toEqual(filesIn(join(history.dataDir, 'chunks')));

    rmSync(join(dataDir, 'projections'), { recursive: true });
    cpSync(join(history.dataDir, 'projections'), join(dataDir, 'projections'), { recursive: true });
    expect((await restore(backup, dataDir, '--set-aside')).code).toBe(0);
    await node.start();
    await node.upload(history.batch, 'goes on');
    await expectReadable(node, history.first, history.second);
  });

  test('a node that remembers nothing of its log saves the slots before it reclaims them', async () => {
    const dataDir = withOlderNats('projections', 'node-log.json');
    expect((await start(dataDir)).log).toContain('does not account for 6 slots');
    expect(unnamedSlotsIn(dataDir).includes(history.second.content)).toBe(true);
  });

  test('a rebuild keeps the projections', async () => {
    const dataDir = withOlderNats('node-log.json');
    const before = filesIn(join(dataDir, 'projections'));
    const { code, stderr } = await skep(['rebuild', '--data-dir', dataDir, '--nats-port', '0']);
    expect([code, stderr]).toEqual([1, expect.stringContaining('an older or another history')]);
    expect(filesIn(join(dataDir, 'projections'))).toEqual(before);
  });
});

test('chunks whose disk was away fail an export, and come back by a start or a restore', async () => {
  const { first, second, laterBackup } = history;
  const [dataDir, backup] = [copyOf(history.dataDir), scratchFolder()];
  const [chunks, away] = [join(dataDir, 'chunks'), join(scratchFolder(), 'chunks')];
  renameSync(chunks, away);
  const node = await start(dataDir);
  await expect.poll(async () => (await node.status()).lost).toBe(12);
  expect(await node.skep('export', backup, '--chunks', '--json')).toMatchObject({
    code: 1,
    json: { chunksLost: 12 },
  });
  await node.stop();
  expect((await restore(laterBackup, copyOf(dataDir))).json.node).toMatchObject({ chunks: 12, missing: 0 });

  rmSync(chunks, { recursive: true });
  renameSync(away, chunks);
  await expectReadable(await node.start(), first, second);
  expect(await node.skep('export', backup, '--json')).toMatchObject({ code: 0, json: { chunksAdded: 12 } });

  const data = join(backup, 'tables', 'chunks.0.0.data');
  await node.upload(history.batch, 'a later frame');
  await node.skep('export', backup);
  writeFileSync(data, flipByte(readFileSync(data), 100));
  expect(await node.skep('export', backup)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is damaged'),
  });
  expect(existsSync(join(dataDir, 'set-aside'))).toBe(false);
});
