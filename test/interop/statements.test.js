import { randomBytes } from 'node:crypto';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { reasonOf, seededBytes } from '../support/data.js';
import { clientOf, lyingServer } from '../support/messages.js';
import { receiptFrom, scratchPath } from '../support/receipts.js';
import { flipByte } from '../support/streams.js';

// A receipt, a subscription and a balance say no more than they prove.

const SMALL = { 'stamp-shards': 1, 'message-shards': 1 };
const content = seededBytes(600_000, 'stated');
const oneOf = (pattern) => expect.arrayContaining([expect.stringMatching(pattern)]);
let node, batch, reference, folder;

function edit({ path }, change) {
  const json = JSON.parse(readFileSync(path, 'utf8'));
  change(json);
  writeFileSync(path, JSON.stringify(json));
}

beforeAll(async () => {
  node = await NodeProcess.start({
    ...SMALL,
    'block-time': '1s',
    'minimum-validity': 1,
    'cache-capacity': 0,
  });
  batch = await node.buyBatch();
  reference = await node.upload(batch, content);
  const source = join(scratchFolder(), 'folder');
  mkdirSync(source);
  writeFileSync(join(source, 'contract.pdf'), content);
  folder = (await node.skep('put', source, '--batch', batch, '--json')).json.reference;
});

test('a name in a manifest proves its hash, and is not said to prove that its bytes were accepted', async () => {
  const honest = await receiptFrom(node, `${folder}/contract.pdf`);
  const { within } = JSON.parse(readFileSync(honest.path, 'utf8'));
  // Another cluster gets only the manifest's root, and never the file.
  const other = await NodeProcess.start(SMALL);
  await other.upload(await other.buyBatch(), Buffer.from(within.nodes[0], 'base64'));
  const forged = await receiptFrom(other, folder);
  edit(forged, (json) => Object.assign(json, { within }));
  expect((await forged.verify()).json).toMatchObject({
    path: 'contract.pdf',
    custody: null,
    notChecked: oneOf(/bytes were accepted. Only its name and hash/),
  });
  expect((await forged.verifyAsText()).stdout).not.toMatch(/^Accepted/m);
});

test('a whole file is checked whole, a part is said to be a part, and an unchecked range is not printed', async () => {
  const receipt = await receiptFrom(node, reference, '--range', '0-0');
  const withContent = (bytes) => receipt.verify('--content', fileWith(bytes));
  expect((await withContent(flipByte(content, 5000))).code).toBe(1);
  expect((await withContent(content)).json).toMatchObject({ range: null, checked: oneOf(/whole file/) });
  expect((await withContent(content.subarray(0, 1))).json).toMatchObject({
    range: { start: 0, end: 1 },
    notChecked: oneOf(/rest of the file/),
  });
  expect((await receipt.verifyAsText('--content', fileWith(content.subarray(0, 1)))).stdout).toContain(
    'only bytes 0 to 0 were checked',
  );
  edit(receipt, ({ range }) => Object.assign(range, { end: 500 }));
  expect((await receipt.verify()).json).toMatchObject({
    range: null,
    notChecked: oneOf(/the range that the receipt names/),
  });
});

test("signature lines of unknown keys are passed over, also sixteen large ones and one under a member's name", async () => {
  const receipt = await receiptFrom(node, reference);
  const line = (name) => `— ${name} ${randomBytes(4700).toString('base64')}\n`;
  const added = (note) =>
    note.replace(/^— (\S+)/m, (own, name) => `${line(name)}${own}`) +
    Array.from({ length: 15 }, (_, n) => line(`w${n}.example`)).join('');
  edit(receipt, ({ head }) => Object.assign(head, { checkpoint: added(head.checkpoint) }));
  expect((await receipt.verify()).json.checkpoint.witnesses).toHaveLength(1);
  const checkpoint = fileWith(added((await node.skep('checkpoint')).stdout));
  expect((await node.skep('audit', '--since', checkpoint, '--json')).json.findings).toEqual([]);
});

test("a folder's receipt says that it is a folder, and gives no size", async () => {
  const receipt = await receiptFrom(node, folder);
  expect((await receipt.verify()).json).toMatchObject({ ok: true, folder: true, size: null });
  expect((await receipt.verifyAsText()).stdout).not.toMatch(/\d bytes/);
  expect((await receipt.verify('--content', fileWith(content))).stderr).toContain('is for a folder');
  expect(readFileSync(receipt.path, 'utf8')).not.toContain(Buffer.from('contract').toString('hex'));
});

test.each([0, 100, 4096, 4097, 262_145, 600_000])(
  "an encrypted upload's receipt checks its %i bytes of plaintext with the key, and holds no key",
  async (size) => {
    const plaintext = content.subarray(0, size);
    const whole = await node.upload(batch, plaintext, { 'swarm-encrypt': 'true' });
    const receipt = await receiptFrom(node, whole);
    const verify = (bytes, ...flags) => receipt.verify('--content', fileWith(bytes), ...flags);
    const wrong = size > 0 ? [flipByte(plaintext, 0), flipByte(plaintext, -1)] : [Buffer.of(0)];
    const [good, keyless, ...bad] = await Promise.all([
      verify(plaintext, '--reference', whole),
      verify(plaintext),
      ...wrong.map((bytes) => verify(bytes, '--reference', whole)),
    ]);
    expect([good.json, keyless.stderr]).toMatchObject([
      { contentChecked: true, size },
      expect.stringMatching(/encrypted upload.*--reference/),
    ]);
    for (const { stderr } of bad) expect(stderr).toContain('not for this content');
    expect(readFileSync(receipt.path, 'utf8')).not.toContain(whole.slice(64));
  },
);

test("an evicted file's receipt says so, and nobody can change that", async () => {
  const evicted = await node.upload(await node.buyBatch(20, 24_000n * 3n), seededBytes(10_000, 'brief'));
  await expect
    .poll(
      async () => (await node.call(`/chunks/${evicted}`, { headers: { 'swarm-cache': 'false' } })).status,
      { interval: 1500 },
    )
    .toBe(404);
  const receipt = await receiptFrom(node, evicted);
  expect(receipt.stderr).toMatch(/could not read the file.*\n.*batch had expired/);
  expect((await receipt.verifyAsText()).stdout).toContain('could not read the file');
  edit(receipt, ({ custody }) => Object.assign(custody, { readable: true }));
  expect((await receipt.verify()).code).toBe(1);
});

test("when a deferred upload's only node is lost, its receipt says so and the audit fails", async () => {
  const cluster = await Cluster.start(3, SMALL);
  const [only, other, third] = cluster.nodes;
  const batchId = await other.buyBatch();
  await Promise.all([other.stop(), third.stop()]);
  const lost = await only.upload(batchId, seededBytes(100_000, 'deferred'), {
    'swarm-deferred-upload': 'true',
  });
  await only.kill();
  await Promise.all([other.start(), third.start()]);
  expect((await other.audit()).findings).toMatchObject([
    { problem: expect.stringContaining('only members that did not answer') },
  ]);
  const receipt = await receiptFrom(other, lost);
  expect([receipt.stderr, (await receipt.verify()).json.custody]).toMatchObject([
    expect.stringContaining('could not read the file'),
    { copies: 0, readable: false },
  ]);
});

test("a copied folder's receipts fail against a kept checkpoint, and without one verify says whose word it is", async () => {
  const original = await NodeProcess.start(SMALL);
  await original.stop();
  const copy = new NodeProcess(SMALL);
  cpSync(original.dataDir, copy.dataDir, { recursive: true });
  await Promise.all([original.start(), copy.start()]);
  const [kept, forked] = [scratchPath(), scratchPath()];
  const store = async (each, text) => each.upload(await each.buyBatch(), text);
  const [honest, other] = [await store(original, 'one history'), await store(copy, 'another')];
  await Promise.all([original.skep('checkpoint', kept), copy.skep('checkpoint', forked)]);
  await Promise.all([original.buyBatch(), copy.buyBatch()]);

  const plain = await receiptFrom(copy, other);
  expect((await plain.verifyAsText()).stdout).toMatch(/operator's word alone.*can make another/s);
  expect((await plain.verify('--since', kept)).stderr).toContain('skep receipt --since');
  expect((await receiptFrom(copy, other, '--since', kept)).stderr).toContain('rewritten');
  expect((await (await receiptFrom(copy, other, '--since', forked)).verify('--since', kept)).code).toBe(1);
  expect(
    (await (await receiptFrom(original, honest, '--since', kept)).verify('--since', kept)).json,
  ).toMatchObject({ ok: true, checked: oneOf(/extends your checkpoint/) });

  // A client that has seen one history takes no answer from the other, however long that is.
  let target = original;
  const { token } = clientOf(
    await lyingServer(
      {
        get api() {
          return target.api;
        },
      },
      {},
    ),
  );
  await token.totalSupply();
  target = copy;
  await copy.buyBatch();
  await expect(token.totalSupply()).rejects.toThrow('rewritten');
});

test('a client takes no older balance after a newer one', async () => {
  const answers = [];
  let isReplaying = false;
  const answer = (url, body) =>
    url.includes('/skep/checkpoint') && answers.push(body) && isReplaying ? answers[0] : body;
  const { token } = clientOf(await lyingServer(node, { answer }));
  const payee = `0x${'34'.repeat(20)}`;
  await token.balanceOf(payee);
  await token.transfer(payee, 5n);
  expect(await token.balanceOf(payee)).toBe(5n);
  isReplaying = true;
  expect(await reasonOf(token.balanceOf(payee))).toBe('bad_proof');
});

test("a subscriber proves a stream's partitions, and says that their ends are the node's word", async () => {
  const { streams } = clientOf(node);
  const streamId = await streams.create('understated', { partitions: 2 });
  for (const partition of [0, 1]) await streams.publish(streamId, partition, { partition });
  const understating = (url, body) =>
    url.includes('/settings') ? JSON.stringify({ ...JSON.parse(body), partitions: 1 }) : body;
  const { api } = await lyingServer(node, { answer: understating });
  const { stdout, stderr } = await skep([
    'subscribe',
    streamId,
    '--from',
    '0',
    '--no-live',
    '--data',
    '--api',
    api,
  ]);
  expect([stdout.trim().split('\n').sort(), stderr]).toEqual([
    ['0', '1'],
    expect.stringContaining("ends is the node's word"),
  ]);
});

test('a malformed receipt is blamed on a typographic character only if it has one out of place', async () => {
  const { path, verify } = await receiptFrom(node, await node.upload(await node.buyBatch(), 'typed'));
  const text = readFileSync(path, 'utf8');
  const problemOf = async (edited) => {
    writeFileSync(path, edited);
    return (await verify()).json.error.message;
  };
  expect(await problemOf(`${text},`)).not.toContain('U+');
  expect(await problemOf(text.replace('"custody"', '“custody”'))).toContain('U+201C');
});
