import { beforeAll, expect, test } from 'vitest';
import { SkepClient } from '../../dist/client/index.js';
import { NodeProcess } from '../../harness/node.js';
import { atLevel, copyOf, damage, listedIn, payloadOf, replicasOf } from '../support/damage.js';
import { seededBytes } from '../support/data.js';
import { filesHolding, ok, post } from '../support/vaults.js';

let node, batch;

beforeAll(async () => {
  node = await NodeProcess.start({ 'stamp-shards': 2, 'message-shards': 1 });
  batch = await node.buyBatch();
});

const hasSoundBytes = async (addresses) => {
  const lost = await node.chunks('lost');
  const { json } = await node.call(
    `/skep/chunks/possession?member=${node.overlay}&challenge=${'0'.repeat(64)}`,
    {
      method: 'POST',
      body: Buffer.from(addresses.join(''), 'hex'),
    },
  );
  return lost.length === 0 && json.sound.length === addresses.length;
};

test('a file at level 1 reads whole with a damaged root, inner chunk, leaf and parity, and is stored again', async () => {
  const content = seededBytes(600_000, 'read');
  const root = await node.upload(batch, content, atLevel(1));
  const [inner] = await listedIn(node, root);
  const group = await listedIn(node, inner);
  const damaged = [root, inner, group[3], group.at(-1)];
  await damage(node, damaged);
  expect((await node.download(root)).equals(content)).toBe(true);
  await expect.poll(() => hasSoundBytes(damaged)).toBe(true);
});

test("the only chunk of a file comes back from its copy, also through the library and at Bee's replicas", async () => {
  const content = seededBytes(100, 'one chunk');
  const root = await node.upload(batch, content, atLevel(1));
  await damage(node, [root]);
  expect(await new SkepClient({ url: node.api }).files.get(root)).toEqual(content);
  const answers = await Promise.all(replicasOf(root, 2).map((address) => node.call(`/chunks/${address}`)));
  expect(answers.map(({ status }) => status)).toEqual([200, 200, 404, 404]);
  expect(answers[0].body.subarray(32 + 65 + 8)).toEqual(Buffer.concat([content], 4096));
});

test('erasing a file leaves no parity, copy or replica', async () => {
  const content = seededBytes(30_000, 'erased');
  const root = await node.upload(batch, content, { ...atLevel(1), 'swarm-pin': 'true' });
  const addresses = [root, await copyOf(node, root), ...(await listedIn(node, root))];
  const payloads = await Promise.all(addresses.map((address) => payloadOf(node, address)));
  const report = await ok(post(node, `/skep/erase/${root}`, { reason: 'on request' }));
  expect(report).toMatchObject({ chunks: 8 + 4 + 2, chunksKept: 0, branchesMissing: 0 });
  for (const address of [...addresses, ...replicasOf(root, 1)])
    expect((await node.call(`/chunks/${address}`)).status).toBe(404);
  const slots = Buffer.concat(payloads.map((payload) => Buffer.concat([payload], 4096)));
  expect(filesHolding([`${node.dataDir}/chunks`], slots)).toEqual([]);
});

test('a file that has lost a branch does not count as erased until it is stored and erased again', async () => {
  const content = seededBytes(1_200_000, 'lost branch');
  const root = await node.upload(batch, content);
  await damage(node, [(await listedIn(node, root))[0]]);
  const erase = () => ok(post(node, `/skep/erase/${root}`, { reason: 'on request' }));
  const left = () =>
    [0, 600_000, 1_100_000].map((offset) => {
      const start = offset - (offset % 4096);
      return filesHolding([`${node.dataDir}/chunks`], content.subarray(start, start + 4096)).length;
    });
  for (let run = 0; run < 2; run++) {
    expect(await erase()).toMatchObject({ branchesMissing: 1, alreadyErased: false });
    expect(left()).toEqual([1, 0, 0]);
  }
  await expect(new SkepClient({ url: node.api }).proofs.erasureReceipt(root)).rejects.toThrow(
    'No file is erased',
  );

  await node.upload(batch, content);
  expect(await erase()).toMatchObject({ branchesMissing: 0, chunksKept: 0 });
  expect(left()).toEqual([0, 0, 0]);
  expect(await erase()).toMatchObject({ branchesMissing: 0, alreadyErased: true });
});

test.each([
  ['swarm-redundancy-level', '5'],
  ['swarm-redundancy-strategy', '4'],
  ['swarm-redundancy-fallback-mode', 'perhaps'],
  ['swarm-chunk-retrieval-timeout', '3 weeks'],
])('a download with %s: %s gets 400', async (name, value) => {
  const { status, json } = await node.call(`/bytes/${'1'.repeat(64)}`, { headers: { [name]: value } });
  expect([status, json.message]).toEqual([400, expect.stringContaining(`Invalid header ${name}`)]);
});
