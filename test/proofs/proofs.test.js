import { readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { audit } from '../../src/audit/audit.ts';
import { ExportFolder } from '../../src/audit/export-folder.ts';
import { htmlReportOf } from '../../src/audit/html-report.ts';
import { verifyReceipt } from '../../src/client/index.ts';
import { dice, mutations, reasonOf, seededBytes } from '../support/data.js';
import { clientOf, lyingServer } from '../support/messages.js';
import { flipByte } from '../support/streams.js';

const content = seededBytes(600_000, 'proved');
const pathOf = (name) => join(scratchFolder(), name);
let node, client, genesis, batch, reference;

beforeAll(async () => {
  node = await NodeProcess.start({ 'block-time': '1s', 'minimum-validity': 1, 'cache-capacity': 0 });
  client = clientOf(node);
  [genesis, batch] = [await client.genesis(), await node.buyBatch()];
  reference = await client.files.put(content, { batch });
});

test('the client reads files and balances, and believes no altered byte of them', async () => {
  expect([
    (await client.files.get(reference)).equals(content),
    await client.files.get(reference, { start: 4000, end: 4200 }),
  ]).toEqual([true, content.subarray(4000, 4200)]);
  const tenant = `0x${'12'.repeat(20)}`;
  await client.token.transfer(tenant, 5n);
  expect(await client.token.balanceOf(tenant)).toBe(5n);
  const liar = clientOf(
    await lyingServer(node, {
      answer: (url, body) =>
        url.includes('/chunks')
          ? flipByte(body, -1)
          : url.includes('/checkpoint')
            ? JSON.stringify({ ...JSON.parse(body), nodes: JSON.parse(body).nodes.slice(0, -1) })
            : body,
    }),
  );
  expect([await reasonOf(liar.files.get(reference)), await reasonOf(liar.token.balanceOf(tenant))]).toEqual([
    'bad_proof',
    'bad_proof',
  ]);
});

test('a receipt proves a file or a range of it, and fails with other content or another genesis', async () => {
  const [whole, part] = [pathOf('whole'), pathOf('part')];
  await node.skep('receipt', reference, '-o', whole);
  await node.skep('receipt', reference, '--range', '524000-530000', '-o', part);
  const verify = (file, bytes, hash = genesis) =>
    skep(['verify', file, '--genesis', hash, '--content', fileWith(bytes), '--json']);
  const excerpt = content.subarray(524_000, 530_001);
  const [good, ranged, ...bad] = await Promise.all([
    verify(whole, content),
    verify(part, excerpt),
    verify(whole, flipByte(content, 9)),
    verify(part, flipByte(excerpt, -1)),
    verify(whole, content, reference),
  ]);
  expect([good.json, ranged.json]).toMatchObject([
    { ok: true, reference, batchId: batch, size: 600_000, contentChecked: true },
    { ok: true, range: { start: 524_000, end: 530_001 } },
  ]);
  expect(bad.map(({ code, json }) => [code, json.ok])).toEqual([
    [1, false],
    [1, false],
    [1, false],
  ]);
  expect(await reasonOf(client.proofs.fileReceipt(genesis))).toBe('not_found');
});

test("a message's receipt discloses no other message, and no mutation of a receipt says anything else", async () => {
  const streamId = await client.streams.create('evidence');
  await client.streams.publishAll(
    streamId,
    ['"neighbour one"', '"the evidence"', '"neighbour two"'].map((text) => ({
      contentType: 'json',
      content: Buffer.from(text),
    })),
  );
  const text = await client.proofs.messageReceipt({ streamId, position: 1 });
  const disclosed = [...text.matchAll(/"([\w+/=]{12,})"/g)]
    .map(([, value]) => Buffer.from(value, 'base64').toString('latin1'))
    .join();
  expect([disclosed.includes('the evidence'), disclosed.includes('neighbour')]).toEqual([true, false]);
  const statement = await verifyReceipt(text, { genesis, content: Buffer.from('"the evidence"') });
  expect(statement).toMatchObject({
    kind: 'message',
    streamId,
    position: 1,
    publisherId: (await node.status()).wallet,
  });
  expect(await reasonOf(verifyReceipt(text, { genesis, content: Buffer.from('"the evidenze"') }))).toBe(
    'bad_proof',
  );

  // Hex in the other case is the same receipt. Keys differ in each run, so a mutation may or may not hit one.
  const withoutContent = await verifyReceipt(text, { genesis });
  const upperCased = text.replace(/"[0-9a-f]{64}"/g, (hex) => hex.toUpperCase());
  expect(upperCased).not.toBe(text);
  expect(await verifyReceipt(upperCased, { genesis })).toEqual(withoutContent);
  let refused = 0;
  for (const mutated of mutations(Buffer.from(text), 300, 'receipt')) {
    const outcome = await verifyReceipt(String(mutated), { genesis }).catch((error) => error);
    if (outcome.reason) refused++;
    else expect(outcome).toEqual(withoutContent);
  }
  expect(refused).toBeGreaterThan(285);
  expect(await reasonOf(verifyReceipt(' '.repeat(600_000) + text, { genesis }))).toBe('too_large');
});

test('events are found by type and batch, and a file tells its story up to its eviction', async () => {
  const brief = await node.buyBatch(20, 24_000n * 3n);
  const evicted = await node.upload(brief, seededBytes(10_000, 'brief'));
  await expect
    .poll(
      async () => (await node.call(`/chunks/${evicted}`, { headers: { 'swarm-cache': 'false' } })).status,
      { interval: 1500 },
    )
    .toBe(404);
  const { stdout } = await node.skep(
    'events',
    '--batch',
    brief,
    '--type',
    'batchcreated,UploadCompleted,BatchExpired',
  );
  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => /[A-Z][a-z]+[A-Z]\w+(?= batchId)/.exec(line)[0]),
  ).toEqual(['BatchCreated', 'UploadCompleted', 'BatchExpired']);
  await expect.poll(async () => (await node.status()).gcSize).toBe(0);
  const { json } = await node.skep('explain', evicted, '--json');
  expect(json).toMatchObject({
    size: 10_000,
    chunks: 4,
    holders: [],
    uploads: [{ batchId: brief, owner: (await node.status()).wallet }],
  });
  expect(json.story.map(({ what }) => what).join('\n')).toMatch(
    /bought batch.*\n.*stored 4 chunks.*\n.*completed.*\n.*expired.*\n.*evicted 4 chunks.*their batch had expired/,
  );
});

test('an export grows, is audited with no server, and never passes with damage', async () => {
  const [folder, checkpoint, html] = [pathOf('export'), pathOf('checkpoint'), pathOf('report.html')];
  await node.skep('checkpoint', '-o', checkpoint);
  const { json: first } = await node.skep('export', folder, '--chunks', '--json');
  await node.upload(batch, 'one more');
  const { json: second } = await node.skep('export', folder, '--json');
  expect([first.chunksAdded, second.added, second.chunksAdded]).toEqual([150, 3, 1]);
  await client.token.burn(1n);
  expect(
    (await client.proofs.checkpoint({ since: readFileSync(checkpoint, 'utf8') })).verifierKeys,
  ).toHaveLength(1);

  const { json } = await skep([
    'audit',
    '--archive',
    folder,
    '--genesis',
    genesis,
    '--since',
    checkpoint,
    '--bytes',
    '--html',
    html,
    '--api',
    '127.0.0.1:1',
    '--json',
  ]);
  expect(json).toMatchObject({ ok: true, stateRoot: second.stateRoot, chunksHashed: 151 });
  expect(readFileSync(html, 'utf8')).toContain('Audit passed');
  expect(htmlReportOf({ ...json, findings: [{ log: '<b>', index: 0, problem: '<script>' }] })).not.toMatch(
    /<b>|<script/,
  );

  const passes = async () => (await audit((await ExportFolder.open(folder)).asSource())).ok;
  const random = dice('export');
  for (const file of readdirSync(folder, { recursive: true })
    .map((name) => join(folder, name))
    .filter((path) => statSync(path).isFile() && statSync(path).size > 0)) {
    const original = readFileSync(file);
    const offset = file.endsWith('export.json')
      ? original.indexOf('"messages": ') + 12
      : file.endsWith('heads.json')
        ? original.indexOf('"head": ') + 8
        : random.below(original.length - 1);
    for (const damage of [
      () => writeFileSync(file, flipByte(original, offset)),
      () => truncateSync(file, original.length - 3),
    ]) {
      damage();
      expect(
        await passes().catch(
          (error) => error.reason !== 'archive_damaged' && error.reason !== 'bad_configuration',
        ),
        file,
      ).toBe(false);
      writeFileSync(file, original);
    }
  }
  expect(await passes()).toBe(true);
});

test('--bytes finds a chunk that has rotted on disk', async () => {
  expect((await node.skep('audit', '--bytes', '--json')).json).toMatchObject({
    ok: true,
    chunksHashed: (await node.status()).reserve,
  });
  const slots = join(node.dataDir, 'chunks', '000000.slots');
  writeFileSync(slots, flipByte(readFileSync(slots), 5000), { flag: 'r+' });
  const { code, json } = await node.skep('audit', '--bytes', '--json');
  expect([code, json.findings[0]]).toMatchObject([
    1,
    { log: `node-${node.overlay}`, problem: expect.stringContaining('damaged or gone: 1,') },
  ]);
});
