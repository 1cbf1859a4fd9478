import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { bucketOf, NO_UPLOAD, signPostage } from '../../src/formats/swarm/stamp.ts';
import { hex, reasonOf, seededBytes } from '../support/data.js';
import { bareMember, buyBatch, newCluster, stamp } from '../support/members.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

/** Stand-ins for chunks, all in the first few buckets. */
const crowded = (name, count) =>
  Array.from({ length: count }, (_, index) => ({
    address: Buffer.concat([Buffer.of(0, index % 3), seededBytes(30, `${name} ${index}`)]),
  }));

test('two issuers that race on one batch never give a slot twice', async () => {
  const flags = newCluster(nats);
  const members = [await bareMember(flags), await bareMember(flags)];
  const batchId = await buyBatch(members[0]);
  const issueAll = async (member, name) => {
    const slots = [];
    for (let round = 0; round < 10; round++)
      slots.push(...(await stamp(member, batchId, crowded(`${name} ${round}`, 6))).slots);
    return slots;
  };
  const slots = (await Promise.all(members.map(issueAll))).flat();
  expect(new Set(slots.map(({ bucket, position }) => `${bucket} ${position}`)).size).toBe(120);
  await members[0].logs.shards[0].runner.sync();
  expect(await members[0].logs.shards[0].state.usageOf(batchId)).toMatchObject({
    slots: 120,
    fullestBucket: 40,
    selfStamped: false,
  });
});

test('a chunk keeps its slot, and a refused run takes none', async () => {
  const member = await bareMember(newCluster(nats));
  const batchId = await buyBatch(member, { depth: 17 });
  const first = await stamp(member, batchId, crowded('a', 3));
  expect(await reasonOf(stamp(member, batchId, crowded('b', 4)))).toBe('bucket_full');
  const again = await stamp(member, batchId, [...crowded('c', 1), ...crowded('a', 3)]);
  expect(again.slots.slice(1)).toEqual(first.slots);
  expect((await member.logs.shards[0].state.bucketCounts(batchId)).slice(0, 4)).toEqual([2, 1, 1, 0]);
});

test('the rules refuse a slot that is issued twice or out of turn', async () => {
  const member = await bareMember(newCluster(nats));
  const batchId = await buyBatch(member);
  const [taken, , , fresh] = crowded('a', 4);
  await stamp(member, batchId, [taken]);
  const issue = ({ address }, position) =>
    reasonOf(
      member.logs.shards[0].runner.submit(async (draft) => ({
        ...(await draft.allocate(batchId, [fresh.address])).event,
        slots: [{ address, position }],
      })),
    );
  expect([
    await issue(fresh, 0),
    await issue(fresh, 2),
    await issue(taken, 1),
    await issue(fresh, 1),
  ]).toEqual(['rule_broken', 'rule_broken', 'rule_broken', 'accepted']);
});

test("an owner's own stamps are recorded in any order, each slot once, and never beside the issuer's", async () => {
  const member = await bareMember(newCluster(nats));
  const [own, issued] = [await buyBatch(member), await buyBatch(member)];
  const [one, , , other] = crowded('a', 4);
  const claim = (batchId, { address }, position) => {
    const slots = [{ address, bucket: bucketOf(address), position, timestamp: 1n }];
    const postage = signPostage({ form: 'bee', batchId, uploadId: NO_UPLOAD, slots }, member.wallet);
    return reasonOf(member.logs.shards[0].runner.submit((draft) => draft.claim(postage)));
  };
  expect([
    await claim(own, one, 5),
    await claim(own, one, 5),
    await claim(own, other, 5),
    await claim(own, other, 0),
  ]).toEqual(['accepted', 'accepted', 'slot_taken', 'accepted']);
  expect(await reasonOf(stamp(member, own, crowded('b', 1)))).toBe('slot_taken');
  await stamp(member, issued, [one]);
  expect([await claim(issued, one, 0), await claim(issued, other, 1)]).toEqual(['accepted', 'slot_taken']);
});

test('10,000 single chunks write only their buckets, in group commits', async () => {
  const member = await bareMember(newCluster(nats));
  const batchId = await buyBatch(member);
  const { state, runner } = member.logs.shards[0];
  const before = await state.store.statistics();
  const client = async (name) => {
    for (let index = 0; index < 100; index++) {
      await runner.submit(
        async (draft) =>
          (await draft.allocate(batchId, [seededBytes(32, `${hex(batchId)} ${name} ${index}`)])).event,
      );
    }
  };
  await Promise.all(Array.from({ length: 100 }, (_, name) => client(name)));
  expect((await state.usageOf(batchId)).slots).toBe(10_000);
  // All of a batch's counters would be 256 KiB a chunk.
  expect(((await state.store.statistics()).bytesWritten - before.bytesWritten) / 10_000).toBeLessThan(1200);
  expect(runner.cursor.size).toBeLessThanOrEqual(200);
});
