import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';

const PRICE = 24_000n;
const SHORT_BLOCKS = { 'block-time': '100ms', 'minimum-validity': 1, 'stamp-shards': 1, 'message-shards': 1 };

const batchCheckOf = async (node) =>
  (await node.json('/skep/doctor')).checks.find(({ name }) => name === 'Batches');

async function grantWallet(node, role) {
  const { code, stderr } = await node.skep('token', 'grant', role, (await node.status()).wallet);
  if (code !== 0) throw new Error(stderr);
}

test('a batch that lapses with files is reported with the way to save them, and that way works', async () => {
  const node = await NodeProcess.start(SHORT_BLOCKS);
  const [unused, batch] = [await node.buyBatch(17, PRICE), await node.buyBatch(17, PRICE * 10n ** 6n)];
  const reference = await node.upload(batch, 'about to lapse');
  await grantWallet(node, 'oracle');
  await node.skep('batch', 'price', String(PRICE * 10n ** 6n));
  await expect.poll(() => node.log).toMatch(new RegExp(`Batch ${batch} has expired.*skep pin`));

  await node.stop();
  await node.start();
  const { verdict, detail } = await batchCheckOf(node);
  expect([verdict, detail.includes('skep pin'), detail.includes(unused)]).toEqual(['warning', true, false]);
  expect((await node.skep('status')).stdout).toMatch(new RegExp(`Expired +batch ${batch}`));
  expect(await node.skep('batch', 'topup', batch, '--duration', '1d')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('skep pin'),
  });
  const listing = await node.skep(...detail.match(/"skep (events[^"]+)"/)[1].split(' '));
  expect(listing.stdout).toContain(reference);
  expect((await node.skep('pin', reference)).code).toBe(0);
  expect(await node.chunks('reserve')).toEqual([reference]);
});

test("members renew each of the wallet's batches once, and nobody else's", async () => {
  const cluster = await Cluster.start(2, { 'renew-batches': true });
  const [node] = cluster.nodes;
  const day = PRICE * 17_280n;
  const foreign = await node.skep(
    'batch',
    'buy',
    '--duration',
    '1d',
    '--owner',
    `0x${'11'.repeat(20)}`,
    '--json',
  );
  const [lasting, due] = [await node.buyBatch(17, day * 7n), await node.buyBatch(17, day)];
  const daysOf = async (id) => Math.round((await node.json(`/stamps/${id}`)).batchTTL / 86_400);
  await expect.poll(() => daysOf(due)).toBe(36);
  expect([await daysOf(lasting), await daysOf(foreign.json.batchID)]).toEqual([7, 1]);
  await Promise.all(cluster.nodes.map((each) => each.stop()));
  expect(cluster.nodes.flatMap(({ log }) => log.match(/Renewed batch \w+/g) ?? [])).toEqual([
    `Renewed batch ${due}`,
  ]);
});

test('a wallet that cannot pay in full spends what it has, says so, and renews once it has tokens', async () => {
  const node = await NodeProcess.start({ 'renew-batches': true });
  await grantWallet(node, 'minter');
  const day = PRICE * 17_280n;
  const { bzzBalance, walletAddress } = await node.json('/wallet');
  const left = (day * 3n) << 17n;
  await node.succeed('/skep/wallet/commands', {
    method: 'POST',
    body: JSON.stringify({ type: 'Burn', amount: String(BigInt(bzzBalance) - left) }),
  });
  const batch = await node.buyBatch(17, day);
  const days = async () => Math.round((await node.json(`/stamps/${batch}`)).batchTTL / 86_400);
  await expect.poll(days).toBe(3);
  await expect.poll(() => node.log).toContain('The wallet cannot renew 1 batch');
  expect(await batchCheckOf(node)).toMatchObject({
    verdict: 'problem',
    detail: expect.stringContaining(batch),
  });
  expect(String((await node.call('/metrics')).body)).toContain('\nskep_renewal_failing 1');

  expect((await node.skep('token', 'mint', walletAddress, '1')).code).toBe(0);
  await expect.poll(days).toBe(36);
  expect((await batchCheckOf(node)).verdict).toBe('ok');
});
