import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { groupBy } from '../../src/base/collections.ts';
import { generateIdentity, KEY_TYPES } from '../../src/client/index.ts';
import { chainOf, clientOf, post, watch } from '../support/messages.js';

test('a revocation through any node counts at once, and ten publishers outlive a killed node', async () => {
  const cluster = await Cluster.start(3);
  const { nodes } = cluster;
  const [first, second, third] = nodes.map((node) => clientOf(node));
  const streamId = await first.streams.create('sensors', { partitions: 4 });

  const device = generateIdentity();
  const message = chainOf(device, await first.genesis(), streamId);
  for (let round = 1; round <= 3; round++) {
    const through = (step) => nodes[(round + step) % 3];
    expect(await post(through(0), [message(round)])).toEqual(['permission_denied']);
    await second.streams.grant(streamId, 'publish', device.userId);
    expect(await post(through(1), [message(round)])).toEqual(['accepted']);
    await third.streams.revoke(streamId, 'publish', device.userId);
    expect(await post(through(2), [message(round), message(round + 1)])).toEqual([
      'permission_denied',
      'permission_denied',
    ]);
  }

  await first.streams.grant(streamId, ['publish', 'subscribe'], 'public');
  const startingAt = (number) => [0, 1, 2].map((step) => nodes[(number + step) % 3]);
  const subscribers = await Promise.all(
    [0, 1, 2].map(async (number) => watch(await clientOf(startingAt(number)).streams.subscribe(streamId))),
  );
  const sent = Array.from({ length: 10 }, () => []);
  let goal = Number.POSITIVE_INFINITY;
  const publishing = sent.map(async (acknowledged, publisher) => {
    const { streams } = clientOf(startingAt(publisher), generateIdentity(KEY_TYPES[publisher % 3]));
    while (acknowledged.length < goal) {
      const numbers = [0, 1, 2].map((step) => acknowledged.length + step);
      await Promise.all(
        numbers.map((number) =>
          streams.publish(streamId, { publisher, number }, { partition: publisher % 4 }),
        ),
      );
      acknowledged.push(...numbers);
    }
  });
  await expect.poll(() => Math.min(...sent.map(({ length }) => length))).toBeGreaterThan(15);
  await nodes[0].kill();
  goal = Math.max(...sent.map(({ length }) => length)) + 15;
  await Promise.all(publishing);

  for (const seen of subscribers) {
    await expect.poll(() => seen.messages.length).toBeGreaterThanOrEqual(sent.flat().length);
    const byPublisher = groupBy(seen.data, ({ publisher }) => publisher);
    expect(sent.map((_, publisher) => byPublisher.get(publisher).map(({ number }) => number))).toEqual(sent);
    expect([seen.errors, seen.gaps, seen.failure]).toEqual([[], [], null]);
  }
  expect(await nodes[1].audit()).toMatchObject({ findings: [], messages: sent.flat().length + 3 });
});
