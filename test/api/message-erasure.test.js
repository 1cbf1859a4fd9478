import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { generateIdentity, verifyReceipt } from '../../src/client/index.ts';
import { reasonOf, seededBytes } from '../support/data.js';
import { chainOf, clientOf, historyOf, lyingServer, post, watch } from '../support/messages.js';
import { filesHolding, newTenant, ok, outcomeOf, post as postJson, vaultAt } from '../support/vaults.js';

let node, client, genesis;

beforeAll(async () => {
  node = await NodeProcess.start({ 'stamp-shards': 1, 'message-shards': 1 });
  client = clientOf(node);
  genesis = await client.genesis();
});

const contentsOf = (name, count) =>
  Array.from({ length: count }, (_, index) => seededBytes(200, `${name} ${index}`));
const publish = (streams, streamId, contents) =>
  streams.publishAll(
    streamId,
    contents.map((content) => ({ contentType: 'binary', content })),
  );
const copiesOf = (content, ...folders) => filesHolding([node.dataDir, ...folders], content).length;

test('a message in the middle of an entry leaves every file, and all proofs around it still hold', async () => {
  const { streams, proofs } = client;
  const [identity, streamId, contents] = [
    generateIdentity(),
    await streams.create('middle'),
    contentsOf('middle', 3),
  ];
  await streams.grant(streamId, 'publish', identity.userId);
  const message = chainOf(identity, genesis, streamId, { contentType: 'binary' });
  const signed = contents.map((content, index) => message(index + 1, { content }));
  await post(node, signed);
  const [before, { checkpoint }] = [
    await proofs.messageReceipt({ streamId, position: 0 }),
    await proofs.checkpoint(),
  ];
  const backup = join(scratchFolder(), 'export');
  await node.skep('export', backup);
  expect(copiesOf(contents[1], backup)).toBe(2);

  const erase = () => streams.erase(streamId, { position: 1, reason: 'on request' });
  const report = await erase();
  expect(report).toMatchObject({ purged: true, alreadyErased: false, erasedOn: [node.overlay], pending: [] });
  expect(await erase()).toEqual({ ...report, alreadyErased: true });
  expect((await node.skep('export', backup, '--json')).json).toMatchObject({
    messagesErased: 1,
    messagesNotErased: 0,
  });
  const signature = Buffer.from(signed[1].signature.slice(2), 'hex');
  await expect
    .poll(() => [...contents, signature].map((bytes) => copiesOf(bytes, backup)))
    .toEqual([2, 0, 2, 0]);

  expect(await historyOf(client, streamId)).toEqual({
    data: [contents[0], contents[2]],
    erased: [[1, 2]],
    errors: [],
    gaps: [],
  });
  expect(await post(node, [signed[0], signed[1], message(4)])).toEqual(['duplicate', 'erased', 'accepted']);
  expect(await reasonOf(proofs.messageReceipt({ streamId, position: 1 }))).toBe('erased');
  const receipts = [
    before,
    await proofs.messageReceipt({ streamId, position: 2 }, { since: checkpoint }),
    await proofs.messageReceipt({ streamId, position: 1, erasure: true }),
  ];
  expect(await Promise.all(receipts.map((receipt) => verifyReceipt(receipt, { genesis })))).toMatchObject([
    { position: 0 },
    { position: 2 },
    { kind: 'erasure', reason: 'on request', messages: { streamId, from: 1, to: 2 } },
  ]);
  const audits = await Promise.all([
    node.audit(),
    skep(['audit', '--archive', backup, '--json']).then(({ json }) => json),
  ]);
  expect(audits).toMatchObject(Array(2).fill({ findings: [], messagesErased: 1 }));
});

test('a node cannot hide a message by calling it erased', async () => {
  const { streams } = client;
  const streamId = await streams.create('hidden');
  await publish(streams, streamId, contentsOf('hidden', 4));
  await streams.erase(streamId, { position: 1, reason: 'on request' });
  const page = ({ messages, erased, ...rest }) => ({
    ...rest,
    messages: messages.filter(({ position }) => position !== 2),
    erased: erased?.map((range) => ({ ...range, to: 3 })),
  });
  expect(await historyOf(clientOf(await lyingServer(node, { page })), streamId)).toMatchObject({
    erased: [],
    errors: [['bad_proof', undefined]],
    gaps: [{ kind: 'positions', from: 1, to: 3 }],
  });
});

test('what is no message is not erased, and a deleted stream can be', async () => {
  const { streams } = client;
  const [streamId, contents] = [await streams.create('deleted'), contentsOf('deleted', 2)];
  await publish(streams, streamId, contents);
  const wrong = [
    [streamId, { position: 2 }],
    [streamId, { position: 0, through: 2 }],
    [streamId, { position: 0, partition: 1 }],
    ['unknown', { position: 0 }],
    [streamId, { position: 1, through: 0 }],
    [streamId, { position: 0, reason: '' }],
    [streamId, { position: 0, partiton: 1 }],
  ].map(([stream, options]) => reasonOf(streams.erase(stream, { reason: 'any', ...options })));
  expect(await Promise.all(wrong)).toEqual([
    ...Array(3).fill('not_found'),
    'stream_not_found',
    ...Array(3).fill('malformed'),
  ]);
  expect((await historyOf(client, streamId)).data).toEqual(contents);
  await streams.delete(streamId);
  await streams.erase(streamId, { position: 1, reason: 'on request' });
  const copies = () => contents.map((content) => copiesOf(content));
  await expect.poll(copies).toEqual([1, 0]);
  // The retention of its next life reaches the messages of this one.
  await streams.create('deleted', { retainMs: 1000 });
  await expect.poll(copies, { timeout: 60_000 }).toEqual([0, 0]);
});

test('messages are erased at their age, and one proof covers them all', async () => {
  const { streams } = client;
  const [streamId, contents] = [
    await streams.create('aging', { retainMs: 3_600_000 }),
    contentsOf('aging', 1500),
  ];
  await publish(streams, streamId, contents.slice(0, 750));
  await publish(streams, streamId, contents.slice(750));
  await streams.erase(streamId, { position: 3, reason: 'on request' });
  expect((await historyOf(client, streamId)).data).toHaveLength(1499);
  expect(await reasonOf(streams.update(streamId, { retainMs: 999 }))).toBe('invalid_retention');

  await streams.update(streamId, { retainMs: 1000 });
  await expect
    .poll(() => [0, 1499].map((index) => copiesOf(contents[index])), { timeout: 60_000 })
    .toEqual([0, 0]);
  expect(await historyOf(client, streamId)).toEqual({ data: [], erased: [[0, 1500]], errors: [], gaps: [] });
  // A client that knows no erasures must not wait for these positions.
  expect(await node.json(`/skep/messages?stream=${streamId}&from=0`)).toMatchObject({
    end: 0,
    positions: 1500,
    next: 1500,
  });
  await streams.update(streamId, { retainMs: null });
  const live = watch(await streams.subscribe(streamId, { from: 700 }));
  await streams.publish(streamId, 'kept');
  await expect
    .poll(() => [live.data, live.erased])
    .toMatchObject([['kept'], [{ from: 700, to: 1500, byAge: true }]]);
  expect((await node.audit()).findings).toEqual([]);
});

test("messages count towards their owner's quota until they are erased", async () => {
  const { token } = await newTenant(node, 'team', 10_000);
  const { streams } = clientOf(node, undefined, { token });
  const streamId = await streams.create('counted');
  const used = async () => (await node.json('/skep/tenants/team')).used;
  const [first, second, third] = await publish(streams, streamId, Array(3).fill(Buffer.alloc(4000)));
  expect([first, second, third.reason, await used()]).toEqual([0, 1, 'quota_exceeded', 2 * (4000 + 20 + 65)]);
  const vault = vaultAt(node, 'records', token);
  await ok(vault.create());
  expect(await outcomeOf(vault.put('key', Buffer.alloc(4000)))).toBe('quota_exceeded');

  await streams.erase(streamId, { position: 0, reason: 'room' });
  expect(await used()).toBe(4085);
  await ok(vault.put('key', Buffer.alloc(4000)));
  expect(await reasonOf(streams.publish(streamId, Buffer.alloc(4000)))).toBe('quota_exceeded');
  await ok(postJson(node, '/skep/tenants/team', { quota: 20_000 }, 'PATCH'));
  expect(await streams.publish(streamId, Buffer.alloc(4000))).toEqual({ position: 2 });
});
