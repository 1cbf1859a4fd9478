import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { Bee, MantarayNode } from '@ethersphere/bee-js';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { NodeProcess, SKEP } from '../../harness/node.js';
import { verifyReceipt } from '../../src/client/index.ts';
import { reasonOf, seededBytes } from '../support/data.js';
import { clientOf, openSocket } from '../support/messages.js';
import { flipByte } from '../support/streams.js';

let node, batch;
beforeAll(async () => {
  node = await NodeProcess.start({ 'cors-origins': 'https://app.example', 'api-hosts': 'skep.internal' });
  batch = await node.buyBatch();
});

test('a folder comes back with its links, modes and empty folders, and a file in it has a receipt', async () => {
  const [folder, copy] = [scratchFolder(), join(scratchFolder(), 'copy')];
  const large = seededBytes(2_000_000, 'folder');
  for (const path of ['bin', 'hollow/inner']) mkdirSync(join(folder, path), { recursive: true });
  writeFileSync(join(folder, 'bin/run'), 'run', { mode: 0o755 });
  writeFileSync(join(folder, 'a\u001b[2J\nb'), large);
  symlinkSync('bin/run', join(folder, 'start'));
  const {
    json: { reference },
  } = await node.skep('put', folder, '--json');
  const [got, listed] = await Promise.all([
    node.skep('get', reference, '-o', copy),
    node.skep('ls', reference),
  ]);
  execFileSync('diff', ['-r', '--no-dereference', folder, copy]);
  expect([got.code, statSync(join(copy, 'bin/run')).mode & 0o100, readlinkSync(join(copy, 'start'))]).toEqual(
    [0, 0o100, 'bin/run'],
  );
  expect(listed.stdout.split('\n').map((line) => line.slice(12))).toEqual([
    'a\\u001b[2J\\u000ab',
    'bin/run',
    'hollow/inner/',
    'start -> bin/run',
    '',
  ]);

  const client = clientOf(node);
  const [receipt, genesis] = [
    await client.proofs.fileReceipt(`${reference}/bin/run`),
    await client.genesis(),
  ];
  expect(await verifyReceipt(receipt, { genesis, content: Buffer.from('run') })).toMatchObject({
    reference,
    path: 'bin/run',
    size: 3,
  });
  expect([
    await reasonOf(verifyReceipt(receipt, { genesis, content: Buffer.from('ruN') })),
    await reasonOf(verifyReceipt(receipt.replace('bin/run', 'start'), { genesis })),
  ]).toEqual(['bad_proof', 'bad_proof']);
});

test('standard input is stored encrypted, and comes back on standard output', () => {
  const run = (args, input) =>
    execFileSync(process.execPath, [SKEP, ...args, '--api', node.api], { input, stdio: 'pipe' });
  const reference = String(run(['put', '-', '--encrypt'], seededBytes(300_000, 'piped'))).trim();
  expect([reference.length, run(['get', reference]).equals(seededBytes(300_000, 'piped'))]).toEqual([
    128,
    true,
  ]);
});

test('get never writes outside its folder', async () => {
  const [outside, bee] = [scratchFolder(), new Bee(node.api)];
  const target = join(outside, 'target');
  const payload = await node.upload(batch, 'planted');
  async function get(...files) {
    const manifest = new MantarayNode();
    for (const [path, metadata = {}] of files) manifest.addFork(path, payload, metadata);
    return node.skep('get', String((await manifest.saveRecursively(bee, batch)).reference), '-o', target);
  }
  expect([await get(['fine'], ['a/../../escaped']), existsSync(target)]).toMatchObject([
    { code: 1, stderr: expect.stringContaining('Nothing was written') },
    false,
  ]);

  mkdirSync(target);
  symlinkSync(outside, join(target, 'door'));
  symlinkSync(join(outside, 'escaped'), join(target, 'file'));
  expect((await get(['door/escaped'])).stderr).toContain('is a link or a file where a folder belongs');
  expect(await get(['file'], ['up', { 'skep-link': '..' }])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('leads out of the folder'),
  });
  expect([readdirSync(outside), readdirSync(target), readFileSync(join(target, 'file'), 'utf8')]).toEqual([
    ['target'],
    ['door', 'file'],
    'planted',
  ]);
});

test('a damaged leaf is reported by stewardship and the pin check, and never served', async () => {
  const content = seededBytes(9000, 'rots');
  const reference = await node.upload(batch, content, { 'swarm-pin': 'true' });
  const slots = join(node.dataDir, 'chunks', '000000.slots');
  let bytes = readFileSync(slots);
  for (
    let offset = bytes.indexOf(content.subarray(0, 64));
    offset >= 0;
    offset = bytes.indexOf(content.subarray(0, 64))
  )
    bytes = flipByte(bytes, offset);
  writeFileSync(slots, bytes, { flag: 'r+' });
  expect([
    await node.json(`/stewardship/${reference}`),
    await node.json(`/pins/check?ref=${reference}`),
    (await node.call(`/bytes/${reference}`)).json.reason,
  ]).toEqual([{ isRetrievable: false }, { reference, total: 4, missing: 0, invalid: 1 }, 'chunk_damaged']);
});

test('absent, malformed and broken have their own codes, and HEAD agrees with GET', async () => {
  const plain = await node.upload(batch, 'no manifest');
  const paths = {
    [`/bzz/${plain}/`]: 400,
    [`/bzz/${'ab'.repeat(32)}/`]: 404,
    '/bzz/xyz/': 400,
    [`/chunks/${'ab'.repeat(32)}`]: 404,
    [`/feeds/${'ab'.repeat(20)}/${plain}`]: 404,
    [`/bytes/${plain}`]: 200,
  };
  for (const [path, status] of Object.entries(paths))
    expect(
      [(await node.call(path)).status, (await node.call(path, { method: 'HEAD' })).status],
      path,
    ).toEqual([status, status]);
  const post = (type, body) =>
    node.call('/bzz', {
      method: 'POST',
      body,
      headers: { 'swarm-postage-batch-id': batch, 'swarm-collection': 'true', 'content-type': type },
    });
  const refusals = [
    await post('application/x-tar', seededBytes(5000, 1)),
    await post('application/x-tar', Buffer.alloc(1024)),
    await post('text/plain', 'x'),
    await post('multipart/form-data', 'x'),
  ];
  expect(refusals.map(({ json }) => [json.code, json.message])).toEqual(
    ['no valid tar header', 'no files', 'content type', 'boundary'].map((cause) => [
      400,
      expect.stringContaining(cause),
    ]),
  );
});

test('foreign pages and host names change nothing, and listed ones may', async () => {
  const buy = async (headers) =>
    (await node.call('/stamps/414720000/20', { method: 'POST', headers })).status;
  const refused = [
    { origin: 'https://evil.example' },
    { origin: 'null' },
    { origin: node.api },
    { origin: node.api, 'skep-console': 'guess' },
    { host: 'rebound.example' },
    { host: 'localhost.evil.example:1633' },
  ];
  for (const headers of refused) expect(await buy(headers), JSON.stringify(headers)).toBe(403);
  expect([
    await buy({ origin: 'https://app.example' }),
    await buy({ host: 'Skep.Internal:80' }),
    (await node.call('/skep/status', { headers: { host: 'rebound.example' } })).status,
  ]).toEqual([201, 201, 403]);
  const allowed = async (origin, method) =>
    (await node.call('/stamps', { method, headers: { origin } })).headers['access-control-allow-origin'];
  expect([
    await allowed('https://app.example', 'OPTIONS'),
    await allowed('https://evil.example', 'OPTIONS'),
    await allowed('null', 'GET'),
  ]).toEqual(['https://app.example', undefined, undefined]);
  await expect(openSocket(node, '/chunks/stream', { origin: 'https://evil.example' })).rejects.toThrow('403');
  await expect(
    openSocket(node, `/skep/messages?stream=${await clientOf(node).streams.create('private')}`, {
      origin: 'https://evil.example',
    }),
  ).rejects.toThrow('401');
});

test('a public gateway serves content to anyone, and nothing else', async () => {
  const reference = await node.upload(batch, 'public');
  await node.stop();
  await node.start({ 'api-token-file': fileWith('a-token-for-the-operator'), 'api-public-reads': true });
  const statuses = [];
  for (const [method, path] of [
    ['GET', `/bytes/${reference}`],
    ['POST', '/bytes'],
    ['GET', '/stamps'],
    ['GET', '/pins'],
    ['GET', '/skep/logs'],
    ['GET', `/skep/receipts/${reference}`],
  ])
    statuses.push((await node.call(path, { method })).status);
  expect([statuses, String(await clientOf(node).files.get(reference))]).toEqual([
    [200, 401, 401, 401, 401, 401],
    'public',
  ]);
});
