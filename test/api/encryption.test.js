import { generateKeyPairSync } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { NodeProcess } from '../../harness/node.js';
import { generateIdentity, verifyReceipt } from '../../src/client/index.ts';
import { encryptMessage, groupKeyOf } from '../../src/formats/streams/encryption/group-key.ts';
import { keyShare, signKeyShare } from '../../src/formats/streams/encryption/key-share.ts';
import { kemKeyPairOf, wrapKey } from '../../src/formats/streams/encryption/key-wrap.ts';
import { readerKey, recipientOf, signReaderKey } from '../../src/formats/streams/encryption/reader-key.ts';
import { payloadOf, signedMessage } from '../../src/formats/streams/message.ts';
import { reasonOf, seededBytes, unhex } from '../support/data.js';
import {
  chainOf,
  clientOf,
  encryptedStream,
  historyOf,
  lyingServer,
  post,
  watch,
} from '../support/messages.js';
import { flipByte } from '../support/streams.js';
import { filesHolding, outcomeOf, post as postJson } from '../support/vaults.js';

let node, genesis;

beforeAll(async () => {
  node = await NodeProcess.start({ 'stamp-shards': 1, 'message-shards': 2 });
  genesis = await clientOf(node).genesis();
});

const stored = async (streamId) => (await node.json(`/skep/messages?stream=${streamId}&from=0`)).messages;
const keyIds = async (streamId) => (await stored(streamId)).map(({ groupKeyId }) => groupKeyId);

test('a reader reads history, and no file of the node has the plaintext or the key', async () => {
  const { streamId, publisher, readers, streams } = await encryptedStream(node, 'history', { partitions: 2 });
  const secret = seededBytes(64, 'secret');
  await publisher.streams.publish(streamId, { secret: secret.toString('hex') }, { partition: 0 });
  // Another process of the same publisher goes on with the same key.
  await clientOf(node, publisher.identity).streams.publish(streamId, secret, { partition: 0 });
  await publisher.streams.publish(streamId, 'elsewhere', { partition: 1 });

  expect(await historyOf(readers[0], streamId, { partition: 0 })).toMatchObject({
    data: [{ secret: secret.toString('hex') }, secret],
    errors: [],
  });
  expect((await historyOf(readers[0], streamId, { partition: 1 })).data).toEqual(['elsewhere']);
  const { groupKey, groupKeyId } = await readers[0].streams.groupKey(streamId, { position: 0 });
  expect(await keyIds(streamId)).toEqual([groupKeyId, groupKeyId]);
  const found = (bytes) => filesHolding([node.dataDir], bytes).length;
  const ciphertext = Buffer.from((await stored(streamId))[1].content, 'base64');
  expect(found(ciphertext)).toBeGreaterThan(0);
  expect(
    [secret, Buffer.from(secret.toString('hex')), unhex(groupKey), Buffer.from(groupKey)].map(found),
  ).toEqual([0, 0, 0, 0]);

  expect(await reasonOf(streams.subscribe(streamId))).toBe('not_permitted');
  expect((await historyOf(clientOf(node), streamId, { partition: 0, decrypt: false })).data[1]).toEqual(
    ciphertext,
  );
  expect(
    (await historyOf(clientOf(node), streamId, { partition: 1, groupKeys: { [groupKeyId]: groupKey } })).data,
  ).toEqual(['elsewhere']);
});

test('a later reader is told what it has no key for, and reads what the publisher shares', async () => {
  const { streamId, publisher, publish, reader } = await encryptedStream(node, 'later');
  await publish('first');
  await publisher.streams.rekey(streamId);
  await publish('second');
  const [{ acceptedAt: since }] = (await stored(streamId)).slice(1);
  const [late, other] = [await reader(), await reader()];
  await publish('third');
  const unread = {
    data: ['third'],
    errors: [
      ['no_key', 0],
      ['no_key', 1],
    ],
    gaps: [],
  };
  expect(await historyOf(late, streamId)).toMatchObject(unread);

  const shared = await publisher.streams.shareKeys(streamId, { readers: [late.userId], since });
  expect(shared).toMatchObject({ keys: 2, wrapped: 1, readers: [late.userId] });
  expect([await historyOf(late, streamId), await historyOf(other, streamId)]).toMatchObject([
    { data: ['second', 'third'], errors: [['no_key', 0]] },
    unread,
  ]);
  const again = () => publisher.streams.shareKeys(streamId).then(({ wrapped }) => wrapped);
  expect([await again(), await again()]).toEqual([3, 0]);
  expect((await historyOf(other, streamId)).data).toEqual(['first', 'second', 'third']);
  expect(
    await reasonOf(publisher.streams.shareKeys(streamId, { readers: [generateIdentity().userId] })),
  ).toBe('permission_denied');
});

test('the message after a revocation has a key that the revoked reader cannot get', async () => {
  const { streamId, streams, publisher, publish, readers } = await encryptedStream(node, 'revoked', {
    readers: 2,
  });
  const [kept, revoked] = readers;
  const live = watch(await kept.streams.subscribe(streamId));
  await publish(1, 2);
  await streams.revoke(streamId, 'subscribe', revoked.userId);
  await publish(3, 4, 5);
  await publisher.streams.shareKeys(streamId);
  await expect.poll(() => live.data).toEqual([1, 2, 3, 4, 5]);
  expect([live.errors, live.gaps, new Set(await keyIds(streamId)).size]).toEqual([[], [], 2]);

  // Being let in again gives it the ciphertext, and no key.
  await streams.grant(streamId, 'subscribe', revoked.userId);
  expect(await historyOf(revoked, streamId)).toMatchObject({
    data: [1, 2],
    errors: [2, 3, 4].map((at) => ['no_key', at]),
  });
  expect((await node.audit()).findings).toEqual([]);
});

test('a key ends with the first permission that expires', async () => {
  const { streamId, streams, publisher, publish, readers } = await encryptedStream(node, 'expiring');
  await streams.grant(streamId, 'subscribe', readers[0].userId, { expiresAt: Date.now() + 3_600_000 });
  await publish('in time');
  const { session } = publisher;
  const now = session.now.bind(session);
  session.now = async () => (await now()) + 3_700_000;
  await publish('too late');
  expect(await historyOf(readers[0], streamId)).toMatchObject({ data: ['in time'], errors: [['no_key', 1]] });
});

test('a publisher that names its readers gives nobody else a key', async () => {
  const { streamId, publisher, publish, readers, warnings } = await encryptedStream(node, 'named', {
    readers: 2,
  });
  const [named, added] = readers;
  const absent = generateIdentity().userId;
  await publisher.streams.nameReaders(streamId, [named.userId, absent]);
  await publish('shared');
  expect(warnings).toEqual([expect.stringContaining(absent)]);
  expect((await historyOf(added, streamId)).errors).toEqual([['no_key', 0]]);
  await publisher.streams.shareKeys(streamId, { readers: [added.userId] });
  await publish('kept back');
  expect([await historyOf(named, streamId), await historyOf(added, streamId)]).toMatchObject([
    { data: ['shared', 'kept back'] },
    { data: ['shared'], errors: [['no_key', 1]] },
  ]);
});

test('a publisher never falls back to plaintext, and shares nothing by mistake', async () => {
  const { streamId, streams, publisher, publish, readers } = await encryptedStream(node, 'downgraded');
  await publish('secret');
  const stranger = clientOf(node, publisher.identity).streams;
  await stranger.nameReaders(streamId, [generateIdentity().userId]);
  const mistakes = [
    publisher.streams.shareKeys(streamId, { since: Date.now() + 3_600_000 }),
    readers[0].streams.shareKeys(streamId),
    stranger.publish(streamId, 'for nobody'),
  ];
  expect(await Promise.all(mistakes.map(reasonOf))).toEqual([
    'malformed',
    'permission_denied',
    'permission_denied',
  ]);

  await streams.delete(streamId);
  await streams.create('downgraded');
  await streams.grant(streamId, 'publish', publisher.userId);
  expect([await reasonOf(publish('in the clear')), await stored(streamId)]).toEqual(['not_encrypted', []]);
});

test('a proxy can neither add a reader, swap a key nor make the stream look plain', async () => {
  const { streamId, publisher, readers } = await encryptedStream(node, 'proxied');
  const intruder = generateIdentity();
  const signed = readerKey.toJson(
    signReaderKey(unhex(genesis), streamId, intruder, { ...kemKeyPairOf(intruder), issuedAt: 1 }),
  );
  const through = async (route, change) => {
    const answer = (url, body) => (url.startsWith(route) ? JSON.stringify(change(JSON.parse(body))) : body);
    return clientOf(await lyingServer(node, { answer }), publisher.identity, { genesis }).streams.publish(
      streamId,
      'text',
    );
  };
  const user = intruder.userId.slice(2).padStart(64, '0');
  for (const forge of [
    (change) => ({ ...change, user, reader: signed }),
    (change) => ({ ...change, reader: { ...change.reader, publicKey: signed.publicKey } }),
  ]) {
    const lie = ({ changes }) => ({
      changes: changes.map((change) => (change.reader ? forge(change) : change)),
    });
    expect(await reasonOf(through('/skep/streams/readers', lie))).toBe('bad_proof');
  }
  await through('/skep/streams/settings', ({ encrypted, ...settings }) => settings);
  expect([(await historyOf(readers[0], streamId)).data, await keyIds(streamId)]).toEqual([
    ['text'],
    [expect.any(String)],
  ]);
});

test('what is plain, public, of the cluster or not quantum-resistant is refused', async () => {
  const { streamId, streams, publisher, user } = await encryptedStream(node, 'strict', { readers: 0 });
  const plain = await streams.create('plain');
  expect(await post(node, [chainOf(publisher.identity, genesis, streamId)(1)])).toEqual([
    'encryption_required',
  ]);
  const byWallet = await postJson(node, '/skep/wallet/messages', [{ streamId, data: 1 }]);
  expect(byWallet.json[0].reason).toBe('not_permitted');
  const reasons = [
    streams.publish(streamId, 1),
    streams.join(streamId),
    streams.grant(streamId, 'subscribe', 'public'),
    streams.update(plain, { encrypted: true }),
    publisher.streams.join(plain),
    publisher.streams.rekey(plain),
    (await user()).streams.rekey(streamId),
    publisher.streams.publish(streamId, Buffer.alloc(128 * 1024 - 27)),
  ].map(reasonOf);
  expect(await Promise.all(reasons)).toEqual([
    ...Array(4).fill('not_permitted'),
    'not_encrypted',
    'not_encrypted',
    'permission_denied',
    'too_large',
  ]);
  await publisher.streams.publish(streamId, Buffer.alloc(128 * 1024 - 28));

  const resistant = await encryptedStream(node, 'resistant', {
    keyType: 'ML_DSA_87',
    quantumResistant: true,
  });
  await resistant.publish('for later');
  expect((await historyOf(resistant.readers[0], resistant.streamId)).data).toEqual(['for later']);
  const rsaKey = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
    type: 'pkcs8',
    format: 'pem',
  });
  const weak = [
    publisher.streams.join(resistant.streamId),
    resistant.readers[0].streams.join(resistant.streamId, { rsaKey }),
  ];
  expect(await Promise.all(weak.map(reasonOf))).toEqual(['key_type_refused', 'key_type_refused']);
});

test('an encryption key must be sound, signed and the latest', async () => {
  const { streamId, user } = await encryptedStream(node, 'joins', { readers: 0 });
  const { identity, streams } = await user('subscribe');
  const pair = kemKeyPairOf(identity);
  const join = (key, change = {}) => {
    const signed = signReaderKey(unhex(genesis), streamId, identity, { ...pair, issuedAt: 5, ...key });
    return outcomeOf(
      postJson(node, `/skep/streams/readers?stream=${streamId}`, readerKey.toJson({ ...signed, ...change })),
    );
  };
  expect([
    await join({ publicKey: pair.publicKey.subarray(1) }),
    await join({ publicKey: Buffer.alloc(1568, 0xff) }),
    await join({ encryptionType: 'RSA' }),
    await join({}, { issuedAt: 6 }),
    await join({}),
    await join({ ...kemKeyPairOf(generateIdentity()), issuedAt: 5 }),
  ]).toEqual(['malformed', 'malformed', 'malformed', 'bad_signature', 'ok', 'out_of_order']);
  expect(await streams.join(streamId)).toMatchObject({ isNew: false, maySubscribe: true });
});

test.each(['skep', 'streamr'])(
  '%s: a wrong key or ciphertext raises an error, and the subscription goes on',
  async (scheme) => {
    const { streamId, publisher, publish, readers } = await encryptedStream(node, `bad ${scheme}`, {
      signatures: scheme,
    });
    const [{ identity }, hash] = [publisher, unhex(genesis)];
    await publish('before');
    const [{ keyEpoch }] = await stored(streamId);
    const pair = kemKeyPairOf(readers[0].identity);
    const recipient = recipientOf(readers[0].identity.publicKey, pair);
    async function send(name, { wrap = (key) => wrapKey(key, pair), under, change = (content) => content }) {
      const key = groupKeyOf(seededBytes(32, name));
      const wraps = [{ recipient, wrapped: await wrap(key.data) }];
      const share = signKeyShare(hash, identity, key, { streamId, issuedAt: 1, use: null, wraps });
      expect(await outcomeOf(postJson(node, '/skep/streams/keys', keyShare.toJson(share)))).toBe('ok');
      const plain = signedMessage.fromJson(
        chainOf(identity, genesis, streamId, { msgChainId: name, scheme })(1, {
          content: Buffer.from('{"is":"sound"}'),
        }),
      );
      const message = encryptMessage(hash, plain, { key: { ...key, data: under ?? key.data }, keyEpoch });
      message.content = change(message.content);
      const signature = identity.sign(payloadOf(hash, message));
      expect(await post(node, [signedMessage.toJson({ ...message, signature })])).toEqual(['accepted']);
    }
    await send('sound', {});
    await send('wrong key', { under: seededBytes(32, 'other') });
    await send('changed', { change: (content) => flipByte(content, 16) });
    await send('for another', { wrap: (key) => wrapKey(key, kemKeyPairOf(generateIdentity())) });
    await send('short', { wrap: async (key) => (await wrapKey(key, pair)).subarray(1) });
    await publish('after');
    expect(await historyOf(readers[0], streamId)).toEqual({
      data: ['before', { is: 'sound' }, 'after'],
      errors: [2, 3, 4, 5].map((position) => ['bad_ciphertext', position]),
      gaps: [],
      erased: [],
    });
  },
);

test('a receipt holds without the key, and with it proves what was said', async () => {
  const { streamId, publish, readers } = await encryptedStream(node, 'receipts');
  await publish({ dose: 5 });
  const receipt = await readers[0].proofs.messageReceipt({ streamId, position: 0 });
  const { groupKey, groupKeyId } = await readers[0].streams.groupKey(streamId, { position: 0 });
  const verify = (options) => verifyReceipt(receipt, { genesis, ...options });
  const content = Buffer.from('{"dose":5}');
  expect([await verify(), await verify({ groupKey, content })]).toMatchObject([
    {
      encryption: { groupKeyId, plaintext: null },
      notChecked: expect.arrayContaining([expect.stringContaining('encrypted')]),
    },
    { encryption: { plaintext: content.toString('base64') }, data: { dose: 5 }, contentChecked: true },
  ]);
  const wrong = [
    { groupKey: '11'.repeat(32) },
    { content },
    { groupKey, content: Buffer.from('{"dose":6}') },
  ];
  expect(await Promise.all(wrong.map((options) => reasonOf(verify(options))))).toEqual(
    Array(3).fill('bad_proof'),
  );
});
