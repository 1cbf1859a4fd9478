import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { SigningUtil } from '@streamr/utils';
import { connect } from 'nats';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { collect } from '../../src/base/collections.ts';
import { generateIdentity, KEY_TYPES } from '../../src/client/index.ts';
import { encode } from '../../src/codec/codec.ts';
import { messageEvent } from '../../src/events/messages.ts';
import { parseMessage } from '../../src/formats/streams/message.ts';
import { leafHash } from '../../src/formats/transparency/merkle.ts';
import { headerOf, openEntry, sealEntry } from '../../src/log/entry.ts';
import { entryExcerpt, excerptOf } from '../../src/log/entry-excerpt.ts';
import { readKeyFile } from '../../src/node/config/key-files.ts';
import { hex0x, reasonOf, seededBytes, unhex } from '../support/data.js';
import { chainOf, clientOf, lyingServer, openSocket, post, watch } from '../support/messages.js';

const TOKEN = 'a-token-for-the-operator';
const owner = generateIdentity();
let nats, node, genesis, operator, streams;

beforeAll(async () => {
  nats = await startNats();
  node = await NodeProcess.start({ 'nats-url': nats.url, 'api-token-file': fileWith(TOKEN) });
  node.token = TOKEN;
  operator = clientOf(node, undefined, { token: TOKEN });
  ({ streams } = clientOf(node, owner, { token: TOKEN }));
  genesis = await operator.genesis();
});

const history = async (client, stream, options) =>
  (await collect(await client.streams.subscribe(stream, { live: false, ...options }))).map(
    ({ data }) => data,
  );
const anonymously = (path) => node.call(path, { headers: { authorization: '' } });

test.each(KEY_TYPES)(
  '%s: Skep accepts what @streamr/utils signs, and @streamr/utils verifies what Skep signs',
  async (keyType) => {
    const util = SigningUtil.getInstance(keyType);
    const payloadOf = (message) =>
      Buffer.concat([
        Buffer.from(
          `${message.streamId}${message.partition}${message.timestamp}${message.sequenceNumber}${message.publisherId.toLowerCase()}${message.msgChainId}`,
        ),
        Buffer.from(
          message.prevMsgRef ? `${message.prevMsgRef.timestamp}${message.prevMsgRef.sequenceNumber}` : '',
        ),
        Buffer.from(message.content, 'base64'),
      ]);
    const [streamId, strict] = [
      await streams.create(`streamr ${keyType}`, { signatures: 'streamr' }),
      await streams.create(`strict ${keyType}`),
    ];
    const { publicKey, privateKey } = util.generateKeyPair(false);
    const ours = generateIdentity(keyType);
    for (const [id, user] of [
      [streamId, hex0x(publicKey)],
      [strict, hex0x(publicKey)],
      [streamId, ours.userId],
    ])
      await streams.grant(id, 'publish', user);
    const theirs = async (sequenceNumber, id = streamId) => {
      const prevMsgRef = sequenceNumber > 0 ? { timestamp: 7, sequenceNumber: sequenceNumber - 1 } : null;
      const message = {
        streamId: id,
        partition: 0,
        timestamp: 7,
        sequenceNumber,
        publisherId: hex0x(publicKey).toUpperCase(),
        msgChainId: 'é',
        prevMsgRef,
        contentType: 'json',
        content: btoa('{"a":1}'),
        keyType,
        scheme: 'streamr',
      };
      return { ...message, signature: hex0x(await util.createSignature(payloadOf(message), privateKey)) };
    };
    const signed = await Promise.all(Array.from({ length: 12 }, (_, number) => theirs(number)));
    expect(await post(node, [...signed, await theirs(0, strict)])).toEqual([
      ...signed.map(() => 'accepted'),
      'scheme_refused',
    ]);

    const { streams: device } = clientOf(node, ours);
    await Promise.all([device.publish(streamId, { b: 2 }), device.publish(streamId, seededBytes(300, 1))]);
    const { messages } = await node.json(`/skep/messages?stream=${encodeURIComponent(streamId)}&from=12`);
    expect(
      await Promise.all(
        messages.map((message) =>
          util.verifySignature(ours.publicKey, payloadOf(message), unhex(message.signature)),
        ),
      ),
    ).toEqual([true, true]);
    expect((await history(operator, streamId, { from: 0 })).length).toBe(14);
  },
);

test('each message of a batch gets its own verdict, and a damaged copy does not shadow the good one', async () => {
  const streamId = await streams.create('verdicts', { partitions: 2 });
  const message = chainOf(owner, genesis, streamId);
  const cases = [
    [{ ...message(1), content: btoa('9') }, 'bad_signature'],
    [message(1), 'accepted'],
    [message(1), 'duplicate'],
    [message(1, { content: Buffer.from('"rival"') }), 'out_of_order'],
    [message(2), 'accepted'],
    [message(3, { prevMsgRef: { timestamp: 1001, sequenceNumber: 0 } }), 'out_of_order'],
    [message(3, { content: Buffer.from('{') }), 'malformed'],
    [message(3, { content: Buffer.from(`${'['.repeat(65)}${']'.repeat(65)}`) }), 'malformed'],
    [{ ...message(3), content: seededBytes(128 * 1024 + 1, 1).toString('base64') }, 'too_large'],
    [message(3, { contentType: 'binary', content: seededBytes(128 * 1024, 1) }), 'accepted'],
    [message(1, { partition: 2 }), 'invalid_partition'],
    [message(1, { streamId: `${streamId}?` }), 'stream_not_found'],
    [chainOf(generateIdentity(), genesis, streamId)(1), 'permission_denied'],
    [null, 'malformed'],
  ];
  expect(
    await post(
      node,
      cases.map(([sent]) => sent),
    ),
  ).toEqual(cases.map(([, verdict]) => verdict));
  expect(await post(node, [message(2), message(1)])).toEqual(['duplicate', 'duplicate']);
  const [{ message: problem }] = await node.json('/skep/messages', {
    method: 'POST',
    body: JSON.stringify([{ ...message(4), keyType: 'ECDSA_SECP256R1' }]),
  });
  expect(problem).toContain('The publisherId has 20 bytes, and ECDSA_SECP256R1 takes 33 or 65');
  const statuses = await Promise.all(
    ['{}', '[', '['.repeat(1e6), JSON.stringify(Array(1001).fill(0))].map(
      async (body) => (await node.call('/skep/messages', { method: 'POST', body })).status,
    ),
  );
  expect(statuses).toEqual([400, 400, 413, 413]);
});

test('of messages 1, 2 and 4 the subscriber is told of the gap', async () => {
  const streamId = await streams.create('gap');
  const message = chainOf(owner, genesis, streamId);
  const seen = watch(await streams.subscribe(streamId));
  expect(
    await post(
      node,
      [1, 2, 4, 3].map((number) => message(number)),
    ),
  ).toEqual(['accepted', 'accepted', 'accepted', 'out_of_order']);
  await expect.poll(() => seen.data).toEqual([1, 2, 4]);
  expect(seen.gaps).toMatchObject([
    { kind: 'chain', position: 2, publisherId: owner.userId, missing: { timestamp: 1003 } },
  ]);
});

test('the registry holds who may do what, and until when', async () => {
  const streamId = await streams.create('registry', { quantumResistant: true });
  const [editor, device] = [generateIdentity(), generateIdentity('ML_DSA_87')];
  const [asEditor, asDevice] = [editor, device].map(
    (identity) => clientOf(node, identity, { token: TOKEN }).streams,
  );
  const attempts = [
    () => streams.create('/registry'),
    () => streams.create('a\nb'),
    () => streams.create('x', { partitions: 101 }),
    () => asDevice.create('mine'),
    () => asEditor.update(streamId, { partitions: 3 }),
    () => asEditor.delete(streamId),
    () => asEditor.grant(streamId, 'edit', editor.userId),
    () => streams.grant(streamId, 'edit', device.userId),
    () => streams.grant(streamId, 'edit', editor.userId, { expiresAt: 1000 }),
    () => streams.publish(streamId, 1),
  ];
  const reasons = [];
  for (const attempt of attempts) reasons.push(await reasonOf(attempt()));
  expect(reasons).toEqual([
    'stream_exists',
    'malformed',
    'invalid_partition',
    'not_permitted',
    'permission_denied',
    'permission_denied',
    'permission_denied',
    'key_type_refused',
    'malformed',
    'key_type_refused',
  ]);

  await streams.grant(streamId, ['edit', 'delete'], editor.userId);
  await asEditor.update(streamId, { partitions: 3, description: 'three' });
  expect(await streams.get(streamId)).toEqual({
    streamId,
    partitions: 3,
    signatures: 'skep',
    quantumResistant: true,
    description: 'three',
  });
  await streams.grant(streamId, 'publish', device.userId, { expiresAt: Date.now() + 3000 });
  await asDevice.publish(streamId, 'in time', { partition: 0 });
  await expect
    .poll(() => reasonOf(asDevice.publish(streamId, 'later', { partition: 1 })), { interval: 400 })
    .toBe('permission_denied');
  expect(await history(operator, streamId, { from: 0, partition: 0 })).toEqual(['in time']);

  await asEditor.delete(streamId);
  await streams.create('registry');
  await streams.publish(streamId, 'anew');
  expect([
    await history(operator, streamId, { last: 9 }),
    (await streams.permissions(streamId)).map(({ user }) => user),
  ]).toEqual([['anew'], [owner.userId]]);
});

test('a private stream is read with the permission or the token, and a revocation ends the subscription', async () => {
  const streamId = await streams.create('private');
  const reader = generateIdentity('ML_DSA_87');
  const path = `/skep/messages?stream=${streamId}`;
  expect([
    (await anonymously(path)).status,
    (await node.call(path)).status,
    (await anonymously('/skep/logs/messages-0/entries')).status,
  ]).toEqual([401, 200, 401]);
  await expect(openSocket(node, path)).rejects.toThrow('401');
  expect(await reasonOf(clientOf(node, reader).streams.subscribe(streamId))).toBe('permission_denied');

  await streams.grant(streamId, 'subscribe', reader.userId);
  const seen = watch(await clientOf(node, reader).streams.subscribe(streamId));
  await streams.publish(streamId, 'allowed');
  await expect.poll(() => seen.data).toEqual(['allowed']);
  const headers = await clientOf(node, reader).session.readerHeaders(streamId);
  expect(
    (await node.call(`/skep/messages?stream=${await streams.create('other')}`, { headers })).status,
  ).toBe(401);
  await streams.revoke(streamId, 'subscribe', reader.userId);
  await streams.publish(streamId, 'secret');
  await expect.poll(() => seen.failure?.reason).toBe('permission_denied');
  expect(seen.data).toEqual(['allowed']);
});

test('history runs on into live with nothing lost or doubled, from any start', async () => {
  const streamId = await streams.create('history');
  const numbers = Array.from({ length: 2400 }, (_, number) => number);
  const publish = (from, to) =>
    Promise.all(numbers.slice(from, to).map((number) => streams.publish(streamId, number)));
  await publish(0, 1200);
  const [{ acceptedAt }] = await collect(await streams.subscribe(streamId, { last: 1, live: false }));
  await expect.poll(async () => (await node.json('/skep/info')).time).toBeGreaterThan(acceptedAt + 5);
  const arriving = (async () => {
    for (let from = 1200; from < 2400; from += 40) await publish(from, from + 40);
  })();
  const seen = watch(await streams.subscribe(streamId, { from: 0 }));
  await arriving;
  await expect.poll(() => seen.messages.length).toBe(2400);
  expect([seen.data, seen.errors, seen.gaps]).toEqual([numbers, [], []]);
  expect([
    await history(operator, streamId, { since: acceptedAt + 1 }),
    await history(operator, streamId, { last: 3 }),
    await history(operator, streamId, { from: 2398 }),
  ]).toEqual([numbers.slice(1200), numbers.slice(-3), numbers.slice(-2)]);
});

test('a subscriber that does not read holds nobody up, and then gets everything', async () => {
  const streamId = await streams.create('slow');
  const { socket, frames } = await openSocket(node, `/skep/messages?stream=${streamId}`, {
    headers: { authorization: `Bearer ${TOKEN}` },
  });
  socket.pause();
  const quick = watch(await streams.subscribe(streamId));
  await Promise.all(
    Array.from({ length: 120 }, (_, seed) => streams.publish(streamId, seededBytes(100_000, seed))),
  );
  await expect.poll(() => quick.messages.length).toBe(120);
  socket.resume();
  await expect.poll(() => frames.length > 0 && JSON.parse(frames.at(-1)).next).toBe(120);
  expect(frames.flatMap((frame) => JSON.parse(frame).messages.map(({ position }) => position))).toEqual([
    ...Array(120).keys(),
  ]);
});

test('a client that talks to a lying server delivers nothing forged', async () => {
  const streamId = await streams.create('lies');
  const [elsewhere, intruder] = [await streams.create('elsewhere'), generateIdentity()];
  const message = chainOf(owner, genesis, streamId);
  await post(node, [message(1), message(2), message(3), chainOf(owner, genesis, elsewhere)(7)]);
  const foreign = await node.json(`/skep/messages?stream=${elsewhere}&proofs=true`);
  const memberKey = await readKeyFile(join(node.dataDir, 'keys', 'node.key'));
  /** In place of the second message, with an entry that `key` signs for it. */
  const vouched = (forged, key) => (page) => {
    const event = encode(messageEvent, {
      type: 'MessageAccepted',
      position: 1,
      gap: false,
      message: parseMessage(forged),
    });
    const entry = openEntry(sealEntry(headerOf(entryExcerpt.fromJson(page.proofs[0])), [event], key).bytes);
    return {
      messages: page.messages.with(1, { ...forged, position: 1 }),
      proofs: [...page.proofs, entryExcerpt.toJson(excerptOf(entry, [leafHash(event)], [0]))],
    };
  };
  const replacing = (change) => (page) => ({
    ...page,
    messages: page.messages.with(1, change(page.messages)),
  });
  const lies = [
    [replacing(([, second]) => ({ ...second, content: btoa('9') })), 'in no entry'],
    [replacing(([first]) => first), 'sent again'],
    [replacing(() => ({ ...message(9), position: 1 })), 'in no entry'],
    [
      (page) => ({
        messages: page.messages.with(1, foreign.messages[0]),
        proofs: [...page.proofs, ...foreign.proofs],
      }),
      'another stream',
    ],
    [vouched(message(9), intruder.key), 'was no member'],
    [vouched({ ...message(2), content: btoa('9') }, memberKey), "not the publisher's"],
    [vouched(chainOf(intruder, genesis, streamId)(9), memberKey), 'lacks the publish permission'],
  ];
  for (const [page, problem] of lies) {
    const seen = watch(
      await clientOf(await lyingServer(node, { page }), owner, { genesis }).streams.subscribe(streamId, {
        from: 0,
      }),
    );
    await expect.poll(() => seen.data).toEqual([1, 3]);
    expect([seen.errors.map((error) => error.message), seen.gaps]).toMatchObject([
      [expect.stringContaining(problem)],
      [{ kind: 'positions', from: 1, to: 2 }],
    ]);
  }

  // The first proof is that of the stream's partitions, which a subscription begins with.
  let proofs = 0;
  const spoiling = (url, body) =>
    url.includes('/proof?') && proofs++ > 0
      ? String(body)
          .replace(/"admission":"0x../, '"admission":"0x00')
          .replace(/"admission":"0x00(.)/, (_, digit) => `"admission":"0x00${digit === '0' ? 1 : 0}`)
      : body;
  const unproven = watch(
    await clientOf(await lyingServer(node, { answer: spoiling }), owner).streams.subscribe(streamId, {
      from: 0,
    }),
  );
  await expect.poll(() => unproven.errors.length).toBe(3);
  expect(unproven.data).toEqual([]);
  await expect(
    clientOf(await lyingServer(node, { answer: spoiling }), owner).streams.subscribe(streamId, { from: 0 }),
  ).rejects.toThrow('never admitted');

  const healed = watch(
    await clientOf([await lyingServer(node, { page: lies[0][0] }), node], owner).streams.subscribe(streamId, {
      from: 0,
    }),
  );
  await expect.poll(() => healed.data).toEqual([1, 2, 3]);
  expect(
    await reasonOf(clientOf(node, owner, { genesis: '00'.repeat(32) }).streams.subscribe(streamId)),
  ).toBe('wrong_cluster');
});

test('WebSocket and NATS carry the same, and only public streams show on a plain subject', async () => {
  const [open, closed] = [await streams.create('a.b *>'), await streams.create('closed')];
  await streams.grant(open, 'subscribe', 'public');
  const connection = await connect({ servers: nats.url });
  onCleanup(() => connection.close());
  const shown = [];
  connection.subscribe('skep.main.messages.>', {
    callback: (_, sent) => shown.push([sent.subject, sent.json().data]),
  });
  const ask = async (name, request) =>
    (
      await connection.request(`skep.main.publisher.any.${name}`, JSON.stringify(request), {
        timeout: 20_000,
      })
    ).json();
  const message = chainOf(owner, genesis, open);

  expect(
    (await ask('messages', { messages: [chainOf(owner, genesis, closed)(1), message(1), {}] })).verdicts.map(
      ({ status }) => status,
    ),
  ).toEqual(['accepted', 'accepted', 'refused']);
  const { socket, frames } = await openSocket(node, '/skep/messages');
  socket.send(JSON.stringify([message(1), message(2)]));
  await expect
    .poll(() => frames.map(String))
    .toEqual(['[{"status":"duplicate","position":0},{"status":"accepted","position":1}]']);
  await streams.grant(open, 'publish', 'public');
  expect(await ask('publish', { messages: [{ streamId: open, data: { by: 'wallet' } }] })).toEqual({
    verdicts: [{ status: 'accepted', position: 2 }],
  });
  expect(await ask('read', { streamId: open, from: 1 })).toMatchObject({
    messages: [message(2), { position: 2 }],
    next: 3,
  });
  await expect
    .poll(() => shown)
    .toEqual(
      [1, 2, { by: 'wallet' }].map((data) => [`skep.main.messages.${owner.userId}/a%2Eb%20%2A%3E.0`, data]),
    );
});

test('the commands make keys, streams and messages, and the audit verifies them all', async () => {
  const [key, password] = [join(scratchFolder(), 'device.json'), fileWith('secret\r\n')];
  const { json: made } = await skep([
    'identity',
    'generate',
    '--key-type',
    'ECDSA_SECP256R1',
    '-o',
    key,
    '--key-password-file',
    password,
    '--json',
  ]);
  expect([statSync(key).mode & 0o777, JSON.parse(readFileSync(key)).crypto.kdf]).toEqual([0o600, 'scrypt']);
  const {
    json: { streamId },
  } = await node.skep('stream', 'create', 'cli', '--partitions', '4', '--json');
  await node.skep('stream', 'grant', 'cli', 'publish,subscribe', made.publicKey, '--expires', '1h');
  const asDevice = ['--key-file', key, '--key-password-file', password];

  const lines = fileWith(
    Buffer.from(
      '\ufeff{"id":"a","n":12345678901234567890}\r\nnot json\r\n{"id":"a","n":"\u202e"}\r\n',
      'utf16le',
    ),
  );
  expect(
    await node.skep('publish', streamId, '--file', lines, '--partition-key-field', 'id', ...asDevice),
  ).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/line 2: The content is not JSON.*\nPublished 2 messages/),
  });
  expect((await node.skep('publish', 'cli', '"from the wallet"', '--partition-key', 'a')).code).toBe(0);
  expect(
    (await node.skep('subscribe', streamId, '--from', '0', '--count', '3', '--data', ...asDevice)).stdout,
  ).toBe('{"id":"a","n":12345678901234567890}\n{"id":"a","n":"\\u202e"}\n"from the wallet"\n');
  expect(await node.audit()).toMatchObject({
    findings: [],
    messages: expect.toSatisfy((count) => count >= 3),
  });
});
