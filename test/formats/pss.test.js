import { keccak_256 } from '@noble/hashes/sha3.js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { keccak256, useKeccak } from '../../src/base/bytes.ts';
import { attempt } from '../../src/base/refusal.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { parsePublicKey } from '../../src/formats/swarm/access/public-keys.ts';
import { sharedSecret } from '../../src/formats/swarm/access/session.ts';
import { parseChunkBody, serializeChunkBody } from '../../src/formats/swarm/chunk.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import {
  keyOfTopic,
  MESSAGE_BYTES_MAX,
  mayBeEnvelope,
  sealEnvelope,
  topicOf,
} from '../../src/formats/swarm/pss/envelope.ts';
import { Mailbox } from '../../src/formats/swarm/pss/mailbox.ts';
import { SEARCHES_MAX, searchNonce, wrapMessage } from '../../src/formats/swarm/pss/nonce-search.ts';
import { expectedAttempts, parseTargets, TARGETS_MAX } from '../../src/formats/swarm/pss/targets.ts';
import {
  hex,
  mutations,
  plainAddress,
  publicVectors,
  reasonOf,
  seededBytes,
  unhex,
} from '../support/data.js';

const vectors = publicVectors('bee-pss.json');
const [ann, bob] = ['ann', 'bob'].map((name) => new SigningKey(seededBytes(32, name)));
const [news, other] = ['news', 'other'].map(topicOf);
/** No address meets these, so a search ends only at its bound or by an abort. */
const NO_TARGETS = { bytes: 3, prefixes: [] };

function mailboxOf(key, ...topics) {
  const mailbox = new Mailbox(key);
  for (const topic of topics) mailbox.listen(topic);
  return mailbox;
}

const letterOf = (message) => ({ topic: news, message, recipient: ann.compressedPublicKey });
const sealed = (message) => sealEnvelope(letterOf(message), new SigningKey(seededBytes(32, 'ephemeral')));
const seededBody = (seed) => ({ span: 2n ** 60n, payload: seededBytes(4096, seed) });

describe.each(['wasm', 'native'])('with the %s hasher', (choice) => {
  let hasher;
  beforeAll(async () => {
    hasher = await loadHasher(choice);
    if (choice === 'wasm') useKeccak((message, digest) => digest.set(keccak_256(message)));
  });
  afterAll(() => loadHasher());

  test.skipIf(!vectors)("Bee's chunks are read", async () => {
    for (const known of vectors.cases) {
      const [body, topic] = [parseChunkBody(unhex(known.body)), topicOf(known.topicText)];
      const key = known.topicIsKey ? bob : new SigningKey(unhex(known.recipientPrivateKey));
      expect(hex(topic)).toBe(known.topic);
      expect(hex((await hasher.hash([body]))[0].address)).toBe(known.address);
      expect(mailboxOf(key, other, topic).open(body)).toEqual({ topic, message: unhex(known.message) });
    }
  });

  test.skipIf(!vectors)("the same keys write Bee's bytes, and the search finds Bee's nonce", async () => {
    for (const known of vectors.cases) {
      const [topic, message, bees] = [known.topic, known.message, known.body].map(unhex);
      const ephemeral = new SigningKey(unhex(known.ephemeralPrivateKey));
      const recipient = parsePublicKey(known.recipientPublicKey, 'recipient');
      const secret = sharedSecret(ephemeral, recipient);
      expect([ephemeral.compressedPublicKey, secret, keccak256(secret, topic)].map(hex)).toEqual([
        known.ephemeralPublicKey,
        known.sharedSecret,
        known.cipherKey,
      ]);
      if (known.topicIsKey) expect(hex(keyOfTopic(topic).compressedPublicKey)).toBe(known.recipientPublicKey);
      const ours = serializeChunkBody(
        sealEnvelope({ topic, message, recipient: known.topicIsKey ? undefined : recipient }, ephemeral),
      );
      const fixed = (bytes) => [bytes.length, bytes[36] & 1, hex(bytes.subarray(40, 104 + message.length))];
      expect([hex(ours.subarray(0, 8)), ...fixed(ours)]).toEqual([known.hint, ...fixed(bees)]);

      bees.writeUInt32LE((bees.readUInt32LE(8) - 5) >>> 0, 8);
      const found = await searchNonce(parseChunkBody(bees), parseTargets(known.targets.join()), { hasher });
      expect([found.address, found.payload.subarray(0, 32)].map(hex)).toEqual([known.address, known.nonce]);
    }
  });

  test.each([0, 1, 31, 32, 33, MESSAGE_BYTES_MAX])('%i bytes reach their recipient alone', async (length) => {
    const message = seededBytes(length, length);
    const chunk = await wrapMessage(letterOf(message), parseTargets('a7'), { hasher });
    expect(chunk.address).toEqual(plainAddress(chunk.span, chunk.payload));
    expect(chunk.address[0]).toBe(0xa7);
    expect(mailboxOf(ann, other, news).open(chunk)).toEqual({ topic: news, message });
    expect([mailboxOf(bob, news).open(chunk), mailboxOf(ann, other).open(chunk)]).toEqual([null, null]);
  });

  test('a search goes on over turns and past the highest nonce, and stops exactly at its bound', async () => {
    const [start, wanted] = [seededBody('search'), seededBody('search')];
    start.payload.writeUInt32LE(2 ** 32 - 100);
    wanted.payload.writeUInt32LE(4900);
    const address = plainAddress(wanted.span, wanted.payload);
    const search = (attemptsMax) =>
      searchNonce(start, parseTargets(hex(address.subarray(0, 3))), { hasher, attemptsMax });
    expect(await search(5001)).toEqual({ ...wanted, address });
    expect(await reasonOf(search(5000))).toBe('unavailable');
  });
});

describe('searches', () => {
  let hasher;
  beforeAll(async () => {
    hasher = await loadHasher();
  });
  const endless = (signal) =>
    searchNonce(seededBody(1), NO_TARGETS, { hasher, signal, attemptsMax: 2 ** 32 });

  test('that are long hold up neither the main thread nor short ones, and end on an abort', async () => {
    const controller = new AbortController();
    const long = endless(controller.signal).catch((error) => error);
    const before = performance.eventLoopUtilization();
    const short = await searchNonce(seededBody(2), parseTargets('0000,1111,2222,3333'), { hasher });
    expect(hex(short.address)).toMatch(/^([0-3])\1{3}/);
    expect(performance.eventLoopUtilization(before).utilization).toBeLessThan(0.5);
    controller.abort('gone');
    expect(await long).toBe('gone');
    await expect(endless(controller.signal)).rejects.toBe('gone');
  });

  test('are limited in number, and each that ends makes room', async () => {
    const search = () => reasonOf(searchNonce(seededBody(3), NO_TARGETS, { hasher, attemptsMax: 1 }));
    const reasons = await Promise.all(Array.from({ length: SEARCHES_MAX + 1 }, search));
    expect(reasons).toEqual([...Array(SEARCHES_MAX).fill('unavailable'), 'overloaded']);
    expect(await search()).toBe('unavailable');
  });
});

test('a message without a recipient reaches all who listen to its topic, for as long as they do', () => {
  const message = Buffer.from('to all');
  const [body, mailbox] = [sealEnvelope({ topic: news, message }), mailboxOf(bob, other)];
  const [first, second] = [mailbox.listen(news), mailbox.listen(news)];
  first();
  first();
  expect([mailbox.topicCount, mailbox.open(body)]).toEqual([2, { topic: news, message }]);
  second();
  expect([mailbox.topicCount, mailbox.open(body)]).toEqual([1, null]);
});

test('other chunks are no messages, and those of plain files need no curve arithmetic', () => {
  const mailbox = mailboxOf(ann, news);
  const { span, payload } = sealed(Buffer.from('text'));
  const unlike = [
    { span: 4096n, payload },
    { span, payload: payload.subarray(0, 4095) },
    { span, payload: Buffer.alloc(0) },
  ];
  expect(unlike.map(mayBeEnvelope)).toEqual([false, false, false]);
  const noPoints = [0, 0xff].map((byte) => ({ span, payload: Buffer.alloc(4096, byte) }));
  const random = Array.from({ length: 200 }, (_, seed) => seededBody(seed));
  expect([...unlike, ...noPoints, ...random].filter((body) => mailbox.open(body))).toEqual([]);
});

test('a damaged chunk gives no message, unless only its nonce or its noise has changed', () => {
  const message = seededBytes(100, 'message');
  const [mailbox, bytes] = [mailboxOf(ann, news), serializeChunkBody(sealed(message))];
  const opened = (damaged) => mailbox.open(parseChunkBody(damaged))?.message ?? null;
  for (let offset = 0; offset < 220; offset++) {
    const damaged = Buffer.from(bytes);
    damaged[offset] ^= 0x80 >> (offset % 8);
    const isFree = (offset >= 8 && offset < 40) || offset >= 104 + message.length;
    expect(opened(damaged), `byte ${offset}`).toEqual(isFree ? message : null);
  }
  const full = seededBytes(MESSAGE_BYTES_MAX, 'full');
  for (const damaged of mutations(serializeChunkBody(sealed(full)), 300, 'chunk')) {
    const body = attempt(() => parseChunkBody(damaged));
    if (body.payload) expect(mailbox.open(body)?.message.equals(full)).not.toBe(false);
  }
});

test('a message that is too long is refused', () => {
  expect(attempt(() => sealed(Buffer.alloc(4001)))).toMatchObject({ status: 413 });
});

test('targets are hex prefixes of one length, of up to three bytes', () => {
  expect(parseTargets('00')).toEqual({ bytes: 1, prefixes: [0] });
  expect(parseTargets('ABcdef,000001,abcdef')).toEqual({ bytes: 3, prefixes: [0xabcdef, 1] });
  expect(expectedAttempts(parseTargets('1234,1234,5678'))).toBe(32_768);
  const tooMany = Array(TARGETS_MAX + 1).fill('00');
  for (const text of ['', ',', '00,', '0x', 'abc', 'zz', '12345678', '12,3456', tooMany.join()])
    expect(attempt(() => parseTargets(text)).status, text.slice(0, 20)).toBe(400);
});
