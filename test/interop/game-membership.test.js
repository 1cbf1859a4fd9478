import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { until } from '../../harness/processes.js';
import { seededBytes } from '../support/data.js';

test('members with their own neighbourhoods each prove their storage, and a join and a drain freeze nobody', async () => {
  const cluster = await Cluster.start(2, { replicas: 1, 'block-time': '5ms' });
  const [first, second] = cluster.nodes;
  await first.upload(await first.buyBatch(22, 24_000n * 10n ** 7n), seededBytes(2_000_000, 'spread'));
  const stake = (node) => node.succeed(`/stake/${10n ** 18n}`, { method: 'POST' });
  const game = async () => (await first.status()).game;
  async function untilProved(nodes) {
    const { round } = await game();
    const hasProved = (stakes, node) =>
      stakes.find(({ overlay }) => overlay === node.overlay)?.lastProvedRound > round;
    await until(
      () => game().then(({ stakes }) => nodes.every((node) => hasProved(stakes, node))),
      'proofs',
      240_000,
    );
  }
  for (const node of cluster.nodes) await stake(node);
  await untilProved([first, second]);

  const third = await cluster.add();
  await stake(third);
  await untilProved([third]);
  expect((await first.skep('member', 'drain', second.overlay)).code).toBe(0);
  await untilProved([first, third]);

  const { stdout } = await first.skep('events', '--log', 'ledger');
  expect([stdout.includes('StorageProved'), stdout.includes('StakesFrozen')]).toEqual([true, false]);
  // Its stake can be taken back once it has left, too.
  await until(async () => (await first.status()).members.length === 2);
  expect((await first.skep('stake', 'withdraw', '--member', second.overlay.slice(0, 8))).stdout).toContain(
    'Withdrew',
  );
});

test('a member that is stopped in the middle of a round finishes it first', async () => {
  const cluster = await Cluster.start(2, { 'block-time': '5ms' });
  const [staying, leaving] = cluster.nodes;
  await staying.upload(await staying.buyBatch(22, 24_000n * 10n ** 7n), seededBytes(400_000, 'stop'));
  for (const node of cluster.nodes) await node.succeed(`/stake/${10n ** 18n}`, { method: 'POST' });
  const game = async () => (await staying.status()).game;
  for (let stops = 0; stops < 5; stops++) {
    let round;
    await until(async () => {
      const seen = await game();
      round = seen.round;
      return ['draw', 'list', 'commit'].includes(seen.phase);
    });
    await leaving.stop();
    const proofs = async () => (await game()).stakes.map(({ lastProvedRound }) => lastProvedRound >= round);
    await expect.poll(proofs, { timeout: 30_000 }).toEqual([true, true]);
    await leaving.start();
  }
  expect((await staying.skep('events', '--log', 'ledger')).stdout).not.toContain('StakesFrozen');
});
