import { inspect } from 'node:util';
import { keyToArrayIndex, SigningUtil } from '@streamr/utils';
import { decryptKeystoreJsonSync, encryptKeystoreJsonSync, Wallet } from 'ethers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Child } from '../../harness/processes.js';
import { collect, slices } from '../../src/base/collections.ts';
import { Refusal } from '../../src/base/refusal.ts';
import { jsonShapeOf } from '../../src/base/text/json-shape.ts';
import { subjectToken } from '../../src/bus/bus.ts';
import { inputLines } from '../../src/cli/messages/input-lines.ts';
import {
  decryptKeystore,
  encryptKeystore,
  generateIdentity,
  identityFrom,
  KEY_TYPES,
  partitionOfKey,
  signMessage,
} from '../../src/client/index.ts';
import { parseUserKey } from '../../src/formats/keys/key-types.ts';
import { isAuthentic, parseMessage } from '../../src/formats/streams/message.ts';
import { hex, hex0x, mutations, seededBytes } from '../support/data.js';

const GENESIS = seededBytes(32, 'genesis');
const FIELDS = {
  streamId: `0x${'ab'.repeat(20)}/s1`,
  partition: 0,
  timestamp: 50,
  sequenceNumber: 1,
  msgChainId: 'c',
  prevMsgRef: { timestamp: 50, sequenceNumber: 0 },
  content: Buffer.from('[1]'),
};

test.each(KEY_TYPES)("%s: Streamr's keys load in any spelling, and wrong ones are named", (keyType) => {
  const { publicKey, privateKey } = SigningUtil.getInstance(keyType).generateKeyPair();
  const identity = identityFrom({
    keyType,
    publicKey: hex(publicKey).toUpperCase(),
    privateKey: hex0x(privateKey),
  });
  expect([identity.userId, identityFrom({ keyType, privateKey: hex(privateKey) }).userId]).toEqual([
    hex0x(publicKey),
    hex0x(publicKey),
  ]);
  expect(JSON.stringify(identity) + inspect(identity, { depth: 9 })).not.toMatch(
    new RegExp(hex(privateKey).slice(-16).replace(/../g, '$&.?')),
  );
  expect(() => identityFrom({ keyType, privateKey: hex(privateKey).slice(2) })).toThrow(
    `The privateKey has ${privateKey.length - 1} bytes, and ${keyType} takes ${privateKey.length}.`,
  );
  expect(() => identityFrom({ keyType, privateKey: hex(privateKey), publicKey: 'abcd' })).toThrow(
    `The publicKey has 2 bytes, and ${keyType} takes ${publicKey.length}`,
  );
  expect(() =>
    identityFrom({ keyType, privateKey: hex(privateKey), publicKey: generateIdentity(keyType).userId }),
  ).toThrow('does not belong');
});

test('a P-256 key is one identity, compressed or not', () => {
  const { publicKey, privateKey } = SigningUtil.getInstance('ECDSA_SECP256R1').generateKeyPair(false);
  const { userId } = identityFrom({
    keyType: 'ECDSA_SECP256R1',
    publicKey: hex(publicKey),
    privateKey: hex(privateKey),
  });
  expect([publicKey.length, userId.length, parseUserKey(userId)]).toEqual([
    65,
    68,
    parseUserKey(hex(publicKey)),
  ]);
});

test.each(KEY_TYPES)('%s: changing any field, or the cluster, breaks the signature', (keyType) => {
  const signed = signMessage(generateIdentity(keyType), hex(GENESIS), FIELDS);
  expect([
    isAuthentic(GENESIS, parseMessage(signed)),
    isAuthentic(seededBytes(32, 2), parseMessage(signed)),
  ]).toEqual([true, false]);
  const others = {
    streamId: `${FIELDS.streamId}x`,
    partition: 1,
    timestamp: 51,
    sequenceNumber: 2,
    publisherId: generateIdentity(keyType).userId,
    msgChainId: 'd',
    prevMsgRef: null,
    contentType: 'binary',
    content: 'WzJd',
    keyType: KEY_TYPES.find((other) => other !== keyType),
    scheme: 'streamr',
    signature: signMessage(generateIdentity(keyType), hex(GENESIS), FIELDS).signature,
  };
  expect(Object.keys(others).sort()).toEqual(Object.keys(signed).sort());
  for (const [field, value] of Object.entries(others))
    expect(isAuthentic(GENESIS, parseMessage({ ...signed, [field]: value })), field).toBe(false);
});

test("Streamr's join is ambiguous, and Skep's is not", () => {
  const shifted = { streamId: FIELDS.streamId.slice(0, -1), partition: 10 };
  const holds = (scheme) =>
    isAuthentic(
      GENESIS,
      parseMessage({ ...signMessage(generateIdentity(), hex(GENESIS), { ...FIELDS, scheme }), ...shifted }),
    );
  expect([holds('streamr'), holds('skep')]).toEqual([true, false]);
});

test('a mutated message is refused, or is the same message', () => {
  const signed = signMessage(generateIdentity(), hex(GENESIS), FIELDS);
  for (const mutated of mutations(Buffer.from(JSON.stringify(signed)), 600, 'message')) {
    const json = (() => {
      try {
        return JSON.parse(mutated);
      } catch {
        return null;
      }
    })();
    const message = parseMessage(json);
    if (!(message instanceof Refusal) && isAuthentic(GENESIS, message))
      expect(message).toEqual(parseMessage(signed));
  }
  expect(parseMessage({ ...signed, timestamp: '5' }).message).toContain(
    'message.timestamp must be a whole number',
  );
});

test('partition keys map as in Streamr', () => {
  fc.assert(
    fc.property(
      fc.oneof(fc.string({ unit: 'grapheme' }), fc.integer()),
      fc.integer({ min: 1, max: 100 }),
      (key, count) => {
        expect(partitionOfKey(key, count)).toBe(keyToArrayIndex(count, key));
      },
    ),
  );
});

test('keystores open in ethers and from it, for every key type, and only with the password', () => {
  const wallet = Wallet.createRandom();
  const theirs = JSON.parse(encryptKeystoreJsonSync(wallet, 'pässword', { scrypt: { N: 1024 } }));
  const identity = decryptKeystore(theirs, 'pässword');
  expect(
    decryptKeystoreJsonSync(JSON.stringify(encryptKeystore(identity, 'other')), 'other').privateKey,
  ).toBe(wallet.privateKey);
  expect(() => decryptKeystore(theirs, 'wrong')).toThrow('password is wrong');
  theirs.Crypto.kdfparams.n = 2 ** 30;
  expect(() => decryptKeystore(theirs, 'pässword')).toThrow('n × r × p up to');
  for (const other of KEY_TYPES.slice(1).map(generateIdentity))
    expect(decryptKeystore(encryptKeystore(other, 'x'), 'x').exportKeys()).toEqual(other.exportKeys());
});

test('any text is one plain token of a subject, and comes back from it', () => {
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom('.', '*', '>', ' ', '%', '\n', 'é', '🐝', 'a', '/'), minLength: 1 }),
      (text) => {
        expect([/^[\w/%-]+$/.test(subjectToken(text)), decodeURIComponent(subjectToken(text))]).toEqual([
          true,
          text,
        ]);
      },
    ),
  );
});

test("JSON's depth is measured without parsing it", () => {
  const depthOf = (value) =>
    typeof value === 'object' && value ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;
  fc.assert(
    fc.property(fc.jsonValue({ stringUnit: fc.constantFrom('"', '\\', '[', '}', 'a') }), (value) => {
      expect(jsonShapeOf(Buffer.from(JSON.stringify(value))).depth).toBe(depthOf(value));
    }),
  );
});

test('input lines are the same in every encoding, however they are cut up', async () => {
  const text = '\ufeff{"a":"é🐝"}\r\n\r\n 2\r3\n4';
  for (const bytes of [
    Buffer.from(text),
    Buffer.from(text, 'utf16le'),
    Buffer.from(text, 'utf16le').swap16(),
  ]) {
    for (const size of [1, 2, 3, 100]) {
      const lines = (
        await collect(inputLines([...slices([...bytes], size)].map((piece) => Buffer.from(piece))))
      ).flat();
      expect(lines.map(({ number, text: line }) => `${number} ${line}`)).toEqual([
        '1 {"a":"é🐝"}',
        '3 2',
        '4 3',
        '5 4',
      ]);
    }
  }
});

test('importing the package loads no native module', async () => {
  const script = `process.dlopen = (_, path) => { console.log(path); process.exit(3); };
    const { SkepClient } = await import('skep'); new SkepClient(); console.log('loaded');`;
  const child = new Child(process.execPath, ['--input-type=module', '-e', script]);
  expect([await child.exited, child.stdout]).toEqual([0, 'loaded\n']);
});
