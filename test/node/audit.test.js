import { beforeAll, describe, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { NodeProcess } from '../../harness/node.js';
import { audit } from '../../src/audit/audit.ts';
import { collect } from '../../src/collections.ts';
import { nodeEvent } from '../../src/events/catalogue.ts';
import { encode } from '../../src/events/codec.ts';
import { sealEntry } from '../../src/events/entry.ts';
import { StreamLog } from '../../src/events/log.ts';
import { bucketOf, NO_UPLOAD, signPostage } from '../../src/formats/stamp.ts';
import { manifestOf } from '../../src/node/log-access.ts';
import { seededBytes } from '../support/data.js';
import { buyBatch, makeChunks, newCluster, runningMember, skipAhead, stamp } from '../support/members.js';
import { flipByte, streamsOf } from '../support/streams.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

test('skep audit fails on an altered entry, with its log and index, also after a restart', async () => {
  const node = await NodeProcess.start({ 'nats-url': nats.url });
  const batch = await node.buyBatch();
  const [reference] = [
    await node.upload(batch, 'one'),
    await node.upload(batch, 'two'),
    await node.upload(batch, 'three'),
  ];
  const streams = await streamsOf(nats.url);
  const log = `node-${node.overlay}`;
  const messages = await streams.read(log);
  const index = messages.length - 2;
  await streams.replace(log, messages.with(index, flipByte(messages[index], -20)));

  const { code, json } = await node.skep('audit', '--json');
  expect([code, json.ok, json.findings[0]]).toEqual([
    1,
    false,
    { log, index, problem: expect.stringContaining('not those that') },
  ]);
  expect((await node.skep('audit')).stdout).toContain(`${log}, index ${index}\n`);

  await node.stop();
  await streams.replace(log, messages.with(index, null));
  await node.start();
  expect(await node.tryUpload(batch, 'four')).toMatchObject({ status: 503, json: { reason: 'log_halted' } });
  expect([(await node.call('/readiness')).status, String(await node.download(reference))]).toEqual([
    400,
    'one',
  ]);
  expect((await node.audit()).findings).toEqual([
    { log, index, problem: 'The entry has vanished from its stream.' },
  ]);
});

describe('the audit of a history that was tampered with', () => {
  async function setUp() {
    const node = await runningMember(newCluster(nats));
    const { parts } = node;
    const batchId = await buyBatch(parts);
    const upload = (text) =>
      node.publish({ kind: 'file', source: [Buffer.from(text)], batchId, deferred: false });
    const references = [await upload('one'), await upload('two'), await upload('three')];
    await expect.poll(() => parts.localstore.totals.sweptVersion).toBe(1);

    /** Audits a copy of the logs and the claims, after `tamper` has been at them. */
    async function findings(tamper = () => {}) {
      const manifest = await manifestOf(parts);
      const logs = {};
      for (const { name, messages } of manifest.logs)
        logs[name] = await collect(new StreamLog(parts.messenger.bus, name).read(0, messages));
      tamper(logs, manifest);
      for (const log of manifest.logs) log.messages = logs[log.name]?.length ?? null;
      return (
        await audit({ manifest: async () => manifest, log: (name) => ({ name, read: () => logs[name] }) })
      ).findings;
    }
    return { parts, batchId, references, findings, log: parts.localstore.log };
  }

  const finding = (log, index, problem) => ({ log, index, problem: expect.stringContaining(problem) });

  test('finds every changed byte, and nothing without one', async () => {
    const { findings } = await setUp();
    expect(await findings()).toEqual([]);
    for (let round = 0; round < 24; round++) {
      const dice = seededBytes(8, round);
      let place;
      const [first] = await findings((logs) => {
        const log = Object.keys(logs)[round % 3];
        const index = dice.readUInt32BE(0) % logs[log].length;
        const message = logs[log][index];
        message.bytes = flipByte(message.bytes, dice.readUInt32BE(4) % message.bytes.length);
        place = { log, index };
      });
      expect(first).toMatchObject(place);
    }
  });

  test('finds removed, swapped and cut entries, a missing log and false claims', async () => {
    const { parts, findings, log } = await setUp();
    const last = parts.localstore.cursor.size - 1;
    const claimOf = ({ logs }) => logs.at(-1).claim;
    const cases = [
      [(logs) => logs['stamps-0'].splice(2, 1), finding('stamps-0', 2, 'It has index 3')],
      [(logs) => logs[log].splice(2, 2, logs[log][3], logs[log][2]), finding(log, 2, 'It has index 3')],
      [(logs) => logs[log].pop(), finding(log, last, `but the node has applied ${last + 1}`)],
      [(logs) => delete logs['stamps-0'], finding('stamps-0', 0, 'missing')],
      [
        (logs) => logs.ledger.splice(1, 0, { bytes: Buffer.from('noise') }),
        finding('ledger', 1, 'no signed entry'),
      ],
      [
        (_, manifest) => claimOf(manifest).gcSize++,
        finding(log, last, 'claims the gcSize 1, but replay gives 0'),
      ],
      [
        (_, manifest) => Object.assign(claimOf(manifest), { indexDigest: seededBytes(32, 1) }),
        finding(log, last, 'indexDigest'),
      ],
      [
        (_, manifest) => Object.assign(manifest.ledger, { stateRoot: seededBytes(32, 1) }),
        finding('ledger', 2, 'stateRoot'),
      ],
    ];
    for (const [tamper, expected] of cases) expect(await findings(tamper)).toEqual([expected]);
  });

  test('names a member that evicts a paid chunk', async () => {
    const { parts, findings, log, references } = await setUp();
    const { size: index, head: previous, time, ledgerIndex } = parts.localstore.cursor;
    const event = encode(nodeEvent, { type: 'ChunksEvicted', addresses: references });
    const { bytes } = sealEntry(
      { genesis: parts.ledger.genesis, log, index, previous, time, ledgerIndex, stateRoot: null },
      [event],
      parts.nodeKey,
    );
    const [found] = await findings((logs) => logs[log].push({ bytes, receivedAt: time }));
    expect(found).toEqual({
      log,
      index,
      problem: expect.stringMatching(`${parts.nodeKey.address.toString('hex')}.*is paid for`),
    });
  });

  test('finds a chunk stored under a slot that was never issued, and a completed upload dropped', async () => {
    const { parts, findings, batchId, log } = await setUp();
    const [forged, honest] = await makeChunks(parts, [1, 2]);
    const slots = [{ address: forged.address, bucket: bucketOf(forged.address), position: 0, timestamp: 1n }];
    const index = parts.localstore.cursor.size;
    await parts.replicator.storeHere(
      {
        postage: signPostage({ form: 'run', batchId, uploadId: NO_UPLOAD, slots }, parts.wallet),
        bodies: [forged],
      },
      { deferred: false },
    );
    const uploadId = seededBytes(16, 1);
    await parts.replicator.storeHere(
      { postage: await stamp(parts, batchId, [honest], uploadId), bodies: [honest] },
      { deferred: false },
    );
    await parts.nodeRunner.submit(() => ({ type: 'UploadDropped', batchId, uploadId }));
    expect(await findings()).toEqual([
      finding(log, index, 'never gave it'),
      finding(log, index + 2, 'treated as abandoned'),
    ]);
  });

  test("finds an entry dated ahead of the server's clock", async () => {
    const { parts, findings } = await setUp();
    skipAhead(parts, 3_600_000);
    await buyBatch(parts);
    expect(await findings()).toEqual([finding('ledger', 3, "ahead of the NATS server's")]);
  });
});
