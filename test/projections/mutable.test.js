import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { audit } from '../../src/audit/audit.ts';
import { stampRefsOf } from '../../src/cluster/protocol/stamped-chunks.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { bucketOf, NO_UPLOAD, serializeBeeStamp, signPostage } from '../../src/formats/swarm/stamp.ts';
import { StreamLog } from '../../src/log/stream-log.ts';
import { manifestOf } from '../../src/node/evidence/log-access.ts';
import { reasonOf, seededBytes } from '../support/data.js';
import { buyBatch, newCluster, runningMember, stamp, transact } from '../support/members.js';

let nats;
/** Full chunks that all lie in one bucket. */
let rivals;

beforeAll(async () => {
  nats = await startNats();
  const hasher = await loadHasher();
  const byBucket = new Map();
  for (let round = 0; !rivals; round++) {
    const bytes = seededBytes(4096 * 1000, round);
    for (const chunk of await hasher.hash(
      Array.from({ length: 1000 }, (_, index) => ({
        span: 4096n,
        payload: bytes.subarray(index * 4096, (index + 1) * 4096),
      })),
    )) {
      const bucket = byBucket.get(bucketOf(chunk.address)) ?? [];
      byBucket.set(bucketOf(chunk.address), bucket);
      if (bucket.push(chunk) === 5) rivals = bucket;
    }
  }
});

async function setUp() {
  const node = await runningMember(newCluster(nats));
  const { services } = node;
  const batchId = await buyBatch(services, { depth: 17, immutable: false });
  const upload = (...pieces) =>
    node.publish({
      kind: 'file',
      source: pieces.map((piece) => piece.payload ?? piece),
      batchId,
      deferred: false,
    });
  const states = async () =>
    (await services.localstore.locate(rivals.map(({ address }) => address))).map(
      (found) => found && (found.cached ? 'cache' : 'reserve'),
    );
  const findings = async () =>
    (
      await audit({
        manifest: () => manifestOf(services),
        log: (name) => new StreamLog(services.messenger.bus, name),
      })
    ).findings;
  return { node, services, batchId, upload, states, findings };
}

test('a full bucket is overwritten oldest first, as an event, and the loser becomes cache', async () => {
  const { upload, states, findings, services, batchId } = await setUp();
  for (const chunk of rivals.slice(0, 3)) await upload(chunk);
  expect(await states()).toEqual(['cache', 'reserve', 'reserve', null, null]);
  await upload(rivals[0]);
  expect(await states()).toEqual(['reserve', 'cache', 'reserve', null, null]);

  const { event } = await services.logs.shards[0].runner.inTurn(() =>
    services.logs.shards[0].runner.replayer
      .begin({ time: 0, ledgerIndex: services.ledger.size - 1 })
      .draft.allocate(batchId, [rivals[3].address]),
  );
  expect(event).toMatchObject({ slots: [{ position: 0 }], overwritten: [rivals[2].address] });

  await transact(services, { type: 'TopUp', batchId, amountPerChunk: 10n ** 10n });
  await transact(services, { type: 'Dilute', batchId, depth: 18 });
  await upload(rivals[3], rivals[4]);
  expect([await states(), await findings()]).toEqual([
    ['reserve', 'cache', 'reserve', 'reserve', 'reserve'],
    [],
  ]);
});

test('an upload never evicts its own chunks: in one run, across runs, or those it found stamped', async () => {
  const { upload, states, findings, services } = await setUp();
  const filler = Buffer.alloc(2048 * 4096);
  expect(await reasonOf(upload(...rivals.slice(0, 3)))).toBe('bucket_full');
  expect(await reasonOf(upload(rivals[0], rivals[1], filler, rivals[2]))).toBe('bucket_full');
  expect(await reasonOf(upload(rivals[0], rivals[1], filler, rivals[2]))).toBe('bucket_full');

  // A chunk that is overwritten before its failed upload is cleared would become cache.
  await expect.poll(() => services.localstore.openUploads(1)).toEqual([]);
  await upload(rivals[0], filler, rivals[3]);
  await expect.poll(states).toEqual(['reserve', null, null, 'reserve', null]);
  expect(await findings()).toEqual([]);
});

test('the newest stamp for a slot wins, in whatever order stamps reach a node', async () => {
  const { services, states } = await setUp();
  const property = fc.asyncProperty(
    fc.shuffledSubarray([0, 1, 2, 3, 4, 5], { minLength: 6 }),
    async (order) => {
      const batchId = await buyBatch(services, { depth: 17, immutable: false });
      const stampedRuns = [];
      for (const rival of [0, 1, 2, 3, 0, 4])
        stampedRuns.push({
          postage: await stamp(services, batchId, [rivals[rival]]),
          bodies: [rivals[rival]],
        });
      for (const index of order) await services.replicator.storeHere(stampedRuns[index], { deferred: false });
      const stored = await services.chunks.readHeld(rivals);
      expect(
        stored.map(
          ({ stampRefs }) => stampRefs.filter((stampRef) => stampRef.batchId.equals(batchId)).length,
        ),
      ).toEqual([1, 0, 0, 0, 1]);
      // So a peer that still offers an overwritten stamp gets its receipt, and can let go.
      expect(
        await services.localstore.missing(stampedRuns.flatMap(({ postage }) => stampRefsOf(postage))),
      ).toEqual([]);
    },
  );
  await fc.assert(property, { numRuns: 20 });
  expect(await states()).toEqual(['reserve', 'cache', 'cache', 'cache', 'reserve']);
});

test("an owner's own stamp overwrites a slot only with a later timestamp", async () => {
  const { node, services, batchId, states, findings } = await setUp();
  const send = ({ address, ...body }, timestamp) => {
    const slots = [{ address, bucket: bucketOf(address), position: 1, timestamp }];
    const stampBytes = serializeBeeStamp(
      signPostage({ form: 'bee', batchId, uploadId: NO_UPLOAD, slots }, services.wallet),
    );
    return reasonOf(node.publish({ kind: 'chunk', body, payment: { stamp: stampBytes }, deferred: false }));
  };
  expect([
    await send(rivals[0], 5n),
    await send(rivals[1], 5n),
    await send(rivals[1], 6n),
    await send(rivals[0], 5n),
  ]).toEqual(['accepted', 'slot_taken', 'accepted', 'slot_taken']);
  expect([await states(), await findings()]).toEqual([['cache', 'reserve', null, null, null], []]);
});
