import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { signMessage } from '../../src/client/streams/sign-message.ts';
import { signCommand } from '../../src/events/commands.ts';
import { ZERO_ADDRESS } from '../../src/formats/ethereum/contracts.ts';
import { generateIdentity } from '../../src/formats/keys/key-pairs.ts';
import { userKeyOf } from '../../src/formats/keys/key-types.ts';
import { parseMessage } from '../../src/formats/streams/message.ts';
import { bucketOf, NO_UPLOAD, signPostage } from '../../src/formats/swarm/stamp.ts';
import { parseCheckpoint } from '../../src/formats/transparency/signed-note.ts';
import { hex, hex0x, seededBytes } from '../support/data.js';
import { auditCopy, forgedEntry, resign } from '../support/history.js';
import {
  buyBatch,
  makeChunks,
  newCluster,
  runningMember,
  skipAhead,
  stamp,
  transact,
} from '../support/members.js';
import { flipByte } from '../support/streams.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

async function setUp() {
  const node = await runningMember(newCluster(nats));
  const { services } = node;
  const batchId = await buyBatch(services, { salt: seededBytes(32, 1) });
  const upload = (text) =>
    node.publish({ kind: 'file', source: [Buffer.from(text)], batchId, deferred: false });
  const references = [await upload('one'), await upload('two'), await upload('three')];
  await expect.poll(() => services.localstore.totals.sweptVersion).toBe(1);
  const findings = async (...args) => (await auditCopy(services, ...args)).findings;
  const signed = (log, index, problem) => ({
    ...finding(log, index, problem),
    signer: hex0x(services.nodeKey.address),
  });
  return { node, services, batchId, references, findings, signed, log: services.localstore.log };
}

const finding = (log, index, problem) => ({ log, index, problem: expect.stringContaining(problem) });

test('every changed byte is found, and nothing without one', async () => {
  const { findings, log: nodeLog } = await setUp();
  expect(await findings()).toEqual([]);
  for (let round = 0; round < 24; round++) {
    const dice = seededBytes(8, round);
    let place;
    const [first] = await findings((logs) => {
      const log = ['ledger', 'stamps-0', nodeLog][round % 3];
      const index = dice.readUInt32BE(0) % logs[log].length;
      const message = logs[log][index];
      message.bytes = flipByte(message.bytes, dice.readUInt32BE(4) % message.bytes.length);
      place = { log, index };
    });
    expect(first).toMatchObject(place);
  }
});

test('removed, swapped and cut entries, a missing log and false claims are found', async () => {
  const { services, findings, signed, log } = await setUp();
  const last = services.localstore.cursor.size - 1;
  const claimOf = ({ logs }) => logs.at(-1).claim;
  const cases = [
    [(logs) => logs['stamps-0'].splice(2, 1), signed('stamps-0', 2, 'It has index 3')],
    [(logs) => logs[log].splice(2, 2, logs[log][3], logs[log][2]), signed(log, 2, 'It has index 3')],
    [(logs) => logs[log].pop(), finding(log, last, `but the node has applied ${last + 1}`)],
    [(logs) => delete logs['stamps-0'], finding('stamps-0', 0, 'missing')],
    [
      (logs) => logs.ledger.splice(1, 0, { bytes: Buffer.from('noise') }),
      finding('ledger', 1, 'no signed entry'),
    ],
    [
      (_, manifest) => claimOf(manifest).gcSize++,
      signed(log, last, 'claims the gcSize 1, but replay gives 0'),
    ],
    [
      (_, manifest) => Object.assign(claimOf(manifest), { indexDigest: seededBytes(32, 1) }),
      signed(log, last, 'indexDigest'),
    ],
    [
      (_, manifest) => Object.assign(manifest.ledger, { stateRoot: seededBytes(32, 1) }),
      signed('ledger', 2, 'stateRoot'),
    ],
  ];
  for (const [tamper, expected] of cases) expect(await findings(tamper)).toEqual([expected]);
});

test('anchors expose a cut or re-signed log, and a saved checkpoint a re-signed ledger', async () => {
  const { node, services, findings, signed } = await setUp();
  await node.checkpoints.anchorAll();
  const since = parseCheckpoint((await node.checkpoints.head()).checkpoint);
  await buyBatch(services);
  expect(await findings(undefined, { since })).toEqual([]);
  expect(await findings((logs) => logs['stamps-0'].pop())).toEqual([finding('stamps-0', 5, 'anchors 6')]);
  expect(await findings((logs) => resign(logs['stamps-0'], 5, services.nodeKey))).toEqual([
    finding('stamps-0', 0, 'not those that were anchored'),
  ]);

  const rewrite = (logs, manifest) => {
    manifest.ledger.head = resign(logs.ledger, 3, services.nodeKey);
  };
  expect(await findings(rewrite)).toEqual([]);
  expect(await findings(rewrite, { since })).toEqual([
    signed('ledger', since.size - 1, 'history was rewritten'),
  ]);

  const cut = (logs, manifest) => {
    logs.ledger.splice(3);
    manifest.ledger.size = 0;
  };
  expect(await findings(cut, { since })).toEqual([finding('ledger', 3, 'history was cut')]);
  const unsigned = {
    ...since,
    signatures: [{ ...since.signatures[0], bytes: flipByte(since.signatures[0].bytes, 9) }],
  };
  expect(await findings(undefined, { since: unsigned })).toEqual([
    finding('ledger', since.size - 1, "no member's"),
  ]);
});

test('a member is named that evicts a paid chunk, mints without the role, or issues a slot twice', async () => {
  const { services, batchId, findings, signed, log, references } = await setUp();
  const { nodeKey, ledger } = services;
  const [to, amount] = [nodeKey.address, 10n ** 20n];
  const twin = Buffer.concat([references[0].subarray(0, 2), seededBytes(30, 1)]);
  const cases = [
    [log, { type: 'ChunksEvicted', addresses: references }, 'is paid for'],
    [
      'ledger',
      {
        type: 'CommandApplied',
        cause: signCommand(ledger.genesis, 0, { type: 'Mint', to, amount }, nodeKey),
        sender: to,
        effects: [{ type: 'Transferred', token: 'token', from: ZERO_ADDRESS, to, amount }],
      },
      'lacks the minter role',
    ],
    [
      'stamps-0',
      {
        type: 'SlotsIssued',
        batchId,
        uploadId: NO_UPLOAD,
        timestamp: 2n ** 62n,
        slots: [{ address: twin, position: 0 }],
        overwritten: [],
        renewed: [],
      },
      'a slot is given twice',
    ],
    ['ledger', { type: 'LogTrimmed', log, messages: 2 }, 'too few archives'],
  ];
  for (const [name, event, problem] of cases) {
    const entry = forgedEntry(services, name, [event]);
    expect(await findings((logs) => logs[name].push(entry))).toEqual([signed(name, entry.index, problem)]);
  }
});

test('a member is named that accepts a revoked publisher, a forged signature or a repeat', async () => {
  const { services, findings, signed } = await setUp();
  const publisher = generateIdentity('ECDSA_SECP256R1');
  const created = await transact(services, {
    type: 'CreateStream',
    name: 's',
    partitions: 1,
    signatures: 'skep',
    quantumResistant: false,
    description: '',
  });
  const { streamId } = created.effects[0];
  const permission = { streamId, user: userKeyOf(publisher.publicKey), permissions: ['publish'] };
  const messageAt = (timestamp) =>
    parseMessage(
      signMessage(publisher, hex(services.ledger.genesis), {
        streamId,
        timestamp,
        sequenceNumber: 0,
        msgChainId: 'c',
        content: Buffer.from('1'),
      }),
    );
  const accepting = (message) => {
    const entry = forgedEntry(services, 'messages-0', [
      { type: 'MessageAccepted', position: 1, gap: false, message },
    ]);
    return findings((logs) => logs['messages-0'].push(entry));
  };
  await transact(services, { type: 'GrantPermissions', ...permission, expiresAt: null });
  await services.messages.submit([messageAt(1)]);
  expect(await accepting(messageAt(2))).toEqual([]);
  expect(await accepting({ ...messageAt(2), content: Buffer.from('2') })).toEqual([
    signed('messages-0', 1, "not the publisher's"),
  ]);
  expect(await accepting(messageAt(1))).toEqual([signed('messages-0', 1, 'is repeated')]);

  await transact(services, { type: 'RevokePermissions', ...permission });
  expect(await auditCopy(services)).toMatchObject({ findings: [], messages: 1 });
  expect(await accepting(messageAt(2))).toEqual([signed('messages-0', 1, 'lacks the publish permission')]);
});

test('a chunk stored under a slot that was never issued is found, and a completed upload dropped', async () => {
  const { services, findings, signed, batchId, log } = await setUp();
  const [forged, honest] = await makeChunks(services, [1, 2]);
  const slots = [{ address: forged.address, bucket: bucketOf(forged.address), position: 0, timestamp: 1n }];
  const index = services.localstore.cursor.size;
  await services.replicator.storeHere(
    {
      postage: signPostage({ form: 'run', batchId, uploadId: NO_UPLOAD, slots }, services.wallet),
      bodies: [forged],
    },
    { deferred: false },
  );
  const uploadId = seededBytes(16, 1);
  await services.replicator.storeHere(
    { postage: await stamp(services, batchId, [honest], uploadId), bodies: [honest] },
    { deferred: false },
  );
  await services.nodeRunner.submit(() => ({ type: 'UploadDropped', batchId, uploadId }));
  expect(await findings()).toEqual([
    signed(log, index, 'never gave it'),
    signed(log, index + 2, 'treated as abandoned'),
  ]);
});

test('an upload that was acknowledged and that nobody holds is found, but not a slot that was never used', async () => {
  const { services, findings, signed, batchId } = await setUp();
  const [unused, dropped] = await makeChunks(services, [1, 2]);
  await stamp(services, batchId, [unused]);
  await stamp(services, batchId, [dropped]);
  const later = (_, manifest) => {
    manifest.takenAt += 60_000;
  };
  expect(await findings(later)).toEqual([]);
  await services.logs.shards[0].runner.submit(() => ({
    type: 'UploadCompleted',
    batchId,
    uploadId: NO_UPLOAD,
    reference: dropped.address,
    size: 4096,
  }));
  expect(await findings(later)).toEqual([
    signed('stamps-0', 7, `${hex(dropped.address)} is paid for, and no member holds it`),
  ]);
});

test("an entry dated ahead of the server's clock is found", async () => {
  const { services, findings, signed } = await setUp();
  skipAhead(services, 3_600_000);
  await buyBatch(services);
  expect(await findings()).toEqual([signed('ledger', 3, "ahead of the NATS server's")]);
});
