import { expect, test } from 'vitest';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { signTokenCall, tokenCall } from '../../harness/token.js';
import { CONTRACTS } from '../../src/formats/ethereum/contracts.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { dice, digestOf, hex, hex0x, seededBytes } from '../support/data.js';

const TOKEN = 10n ** 18n;

test('three nodes that take conflicting transfers at once agree on the root and conserve the supply', async () => {
  const keys = Array.from({ length: 6 }, (_, seed) => new SigningKey(seededBytes(32, seed)));
  const genesis = JSON.stringify({
    balances: Object.fromEntries(keys.map(({ address }) => [hex(address), '10'])),
  });
  const cluster = await Cluster.start(3, { 'genesis-file': fileWith(genesis) });
  const { nodes } = cluster;
  const { result: chainId } = await nodes[0].rpc('eth_chainId');
  const random = dice('conflicts');
  const expected = new Map(keys.map((key) => [key, 10n * TOKEN]));
  const nonces = new Map(keys.map((key) => [key, 0]));
  const refusals = new Set();

  for (let round = 0; round < 15; round++) {
    // Each account spends the same nonce three times, through each node to someone else.
    const spend = async (key) => {
      const tries = nodes.map(async (node) => {
        const [to, amount] = [
          random.of(keys),
          BigInt(1 + random.below(14)) * TOKEN + BigInt(nodes.indexOf(node)),
        ];
        const { error } = await node.rpc(
          'eth_sendRawTransaction',
          signTokenCall(key, chainId, nonces.get(key), tokenCall('transfer', to.address, amount)),
        );
        if (error) refusals.add(error.message.split(/[.:]/)[0]);
        return error ? [] : [{ to, amount }];
      });
      const applied = (await Promise.all(tries)).flat();
      expect(applied.length).toBeLessThanOrEqual(1);
      for (const { to, amount } of applied) {
        nonces.set(key, nonces.get(key) + 1);
        expected.set(key, expected.get(key) - amount).set(to, expected.get(to) + amount);
      }
    };
    await Promise.all(keys.map(spend));
  }

  expect(refusals).toEqual(new Set(['Nonce too low', 'execution reverted']));
  const [{ stateRoot }] = await cluster.settled();
  for (const node of nodes) {
    const read = async (...call) =>
      BigInt(
        (await node.rpc('eth_call', { to: hex0x(CONTRACTS.token), data: hex0x(tokenCall(...call)) })).result,
      );
    const balances = await Promise.all(keys.map(({ address }) => read('balanceOf', address)));
    expect([balances, await read('totalSupply')]).toEqual([
      [...expected.values()],
      (60n + 10n ** 9n) * TOKEN,
    ]);
  }
  expect(await nodes[2].audit()).toMatchObject({ findings: [], stateRoot });
});

test("expiry turns a batch's chunks into cache on every node, a state-synced one included", async () => {
  const cluster = await Cluster.start(2, { 'block-time': '1s', 'minimum-validity': 1 });
  const [first] = cluster.nodes;
  const content = seededBytes(100_000, 'expires');
  const reference = await first.upload(await first.buyBatch(20, 24_000n * 1000n), content);
  const synced = await cluster.add({ 'state-sync': true });
  await expect.poll(async () => (await synced.status()).reserve).toBe(26);
  expect((await synced.rpc('eth_getBlockByNumber', '0x0', false)).error.code).toBe(4444);
  expect((await synced.rpc('eth_getLogs', { fromBlock: '0x0' })).error.message).toContain(
    'began from a synced state',
  );

  await first.skep('token', 'grant', 'oracle', (await first.status()).wallet);
  await synced.skep('batch', 'price', String(24_000 * 1000));
  for (const node of cluster.nodes)
    await expect.poll(() => node.status()).toMatchObject({ reserve: 0, gcSize: 26 });
  expect([digestOf(await synced.download(reference)), (await synced.audit()).findings]).toEqual([
    digestOf(content),
    [],
  ]);
});
