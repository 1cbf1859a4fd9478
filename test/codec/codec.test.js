import { RLP } from '@ethereumjs/rlp';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { blob, bool, decode, decodeJson, encode, text, uint, uint256 } from '../../src/codec/codec.ts';
import { list, optional, struct } from '../../src/codec/composite.ts';
import { writeRlp } from '../../src/codec/rlp.ts';
import { nodeEvent } from '../../src/events/localstore.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { leafHash } from '../../src/formats/transparency/merkle.ts';
import { headerOf, openEntry, sealEntry } from '../../src/log/entry.ts';
import { entryToJson } from '../../src/projections/read-entries.ts';
import { hex, publicVectors, seededBytes, unhex } from '../support/data.js';

const bytesOf = (length) =>
  fc.uint8Array({ minLength: length, maxLength: length }).map((bytes) => Buffer.from(bytes));
const uint32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const uint64 = fc.bigInt(0n, 2n ** 64n - 1n);

const chunksStored = fc.record({
  type: fc.constant('ChunksStored'),
  postage: fc.record({
    form: fc.constantFrom('run', 'bee'),
    batchId: bytesOf(32),
    uploadId: bytesOf(16),
    slots: fc.array(fc.record({ address: bytesOf(32), bucket: uint32, position: uint32, timestamp: uint64 })),
    signature: bytesOf(65),
  }),
  places: fc.array(fc.record({ slot: fc.nat(), span: uint64, length: fc.nat(4096) })),
  deferred: fc.boolean(),
});

const sample = struct({
  count: uint,
  items: list(struct({ amount: uint256, note: optional(text(8)) }), 3),
  flag: bool,
  data: blob(100),
});
const sampleValue = fc.record({
  count: fc.maxSafeNat(),
  items: fc.array(
    fc.record({
      amount: fc.bigInt(0n, 2n ** 256n - 1n),
      note: fc.option(fc.string({ unit: 'binary', maxLength: 2 })),
    }),
    { maxLength: 3 },
  ),
  flag: fc.boolean(),
  data: fc.uint8Array({ maxLength: 100, size: 'max' }).map((bytes) => Buffer.from(bytes)),
});

describe.each([
  ['an event', nodeEvent, chunksStored],
  ['every kind of field', sample, sampleValue],
])('%s', (_, codec, value) => {
  test('comes back from RLP and from JSON', () => {
    fc.assert(
      fc.property(value, (original) => {
        expect(decode(codec, encode(codec, original), 'value')).toEqual(original);
        expect(decodeJson(codec, JSON.parse(JSON.stringify(codec.toJson(original))), 'value')).toEqual(
          original,
        );
      }),
    );
  });

  test('has one encoding: altered bytes are refused, or encode back to themselves', () => {
    const property = fc.property(
      value,
      fc.nat(),
      fc.nat(255),
      fc.constantFrom(0, 1),
      fc.boolean(),
      (original, at, byte, removed, inserts) => {
        const bytes = [...encode(codec, original)];
        bytes.splice(at % bytes.length, removed, ...(inserts ? [byte] : []));
        const altered = Buffer.from(bytes);
        let decoded;
        try {
          decoded = decode(codec, altered, 'value');
        } catch (error) {
          return void expect(error).toBeInstanceOf(Refusal);
        }
        expect(encode(codec, decoded)).toEqual(altered);
      },
    );
    fc.assert(property, { numRuns: 1500 });
  });
});

test('RLP is written as @ethereumjs/rlp writes it', () => {
  const string = fc
    .oneof(fc.constantFrom(0, 1, 55, 56, 255, 256, 65_536), fc.nat(3))
    .chain((length) => fc.nat(255).map((byte) => Buffer.alloc(length, byte)));
  const { item } = fc.letrec((tie) => ({
    item: fc.oneof(
      { maxDepth: 4 },
      string,
      fc.maxSafeNat(),
      fc.nat(300),
      fc.bigInt(0n, 2n ** 256n),
      fc.array(tie('item'), { maxLength: 4 }),
    ),
  }));
  const isSame = (ours, value) => ours.equals(RLP.encode(value));
  fc.assert(
    fc.property(item, (value) => void expect(isSame(writeRlp(value), value)).toBe(true)),
    { numRuns: 500 },
  );
  fc.assert(
    fc.property(
      fc.array(string, { maxLength: 3 }),
      (pieces) => void expect(isSame(writeRlp({ pieces }), Buffer.concat(pieces))).toBe(true),
    ),
  );
});

const pair = struct({ size: uint, names: list(text(4), 2) });

test.each([
  ['c3 8105 c0', 'pair.size is not canonical: a byte below 0x80 stands for itself'],
  ['c4 820005 c0', 'pair.size is not canonical: the number has a leading zero'],
  ['c4 b80180 c0', 'pair.size is not canonical: a short length in long form'],
  ['f90002 05 c0', 'pair is not canonical: its length has a leading zero'],
  ['c4 05 c2 8361', 'pair.names[0] is truncated: it needs 3 bytes and 1 are left'],
  ['c1 05', 'pair.names is missing'],
  ['c2 05 c0 00', 'pair has 1 trailing bytes'],
  ['c3 05 c0 01', 'pair has 1 trailing bytes'],
  ['c5 05 c3 61 c1c0', 'pair.names[1] is nested too deeply: it is a list where bytes belong'],
  ['c5 05 c3 616263', 'pair.names must be a list of at most 2 items'],
  ['c4 05 c2 81ff', 'pair.names[0] is not UTF-8'],
  ['c9 8720000000000000 c0', 'pair.size must be a whole number from 0 to 9007199254740991'],
])('%s is refused by name', (bytes, problem) => {
  expect(() => decode(pair, unhex(bytes.replaceAll(' ', '')), 'pair')).toThrow(`Field ${problem}.`);
});

test('lists nested a hundred thousand deep are refused at the first', () => {
  const headers = [];
  for (let length = 1 << 16; headers.length < 100_000; length += 4)
    headers.push(Buffer.of(0xfa, length >> 16, (length >> 8) & 255, length & 255));
  const nested = Buffer.concat([...headers.reverse(), Buffer.alloc(1 << 16)]);
  expect(() => decode(pair, nested, 'pair')).toThrow('pair.size is nested too deeply');
});

test.each([
  [{ size: '5', names: [] }, 'pair.size must be a whole number'],
  [{ size: 5, names: ['toolong'] }, 'pair.names[0] must have at most 4 bytes'],
  [{ size: 5, names: [], extra: 1 }, 'pair has an unknown member'],
])('the JSON %j is refused by name', (json, problem) => {
  expect(() => decodeJson(pair, json, 'pair')).toThrow(problem);
});

describe.runIf(publicVectors('ethereum-tests/rlptest.json'))('the RLP vectors of ethereum/tests', () => {
  function readAny(reader) {
    try {
      return reader.string();
    } catch (error) {
      if (!error.problem.startsWith('is nested')) throw error;
    }
    const items = [];
    for (const inner = reader.list(); !inner.done; ) items.push(readAny(inner));
    return items;
  }
  const anything = { read: readAny, toRlp: (value) => value };

  test('valid ones decode and encode back', () => {
    for (const { out } of Object.values(publicVectors('ethereum-tests/rlptest.json'))) {
      expect(encode(anything, decode(anything, unhex(out), 'item'))).toEqual(unhex(out));
    }
  });

  test('invalid ones are refused', () => {
    for (const [name, { out }] of Object.entries(publicVectors('ethereum-tests/invalidRLPTest.json'))) {
      expect(() => decode(anything, unhex(out), 'item'), name).toThrow(Refusal);
    }
  });
});

describe('an entry', () => {
  const key = new SigningKey(seededBytes(32, 'signer'));
  const log = `node-${'ab'.repeat(32)}`;
  const fields = {
    genesis: seededBytes(32, 1),
    log,
    index: 7,
    previous: seededBytes(32, 2),
    time: 5,
    ledgerIndex: 3,
    stateRoot: null,
  };
  const sealed = sealEntry(fields, [encode(nodeEvent, { type: 'NodeStarted', version: '1.2.3' })], key);

  test('shows as JSON', () => {
    expect(entryToJson(sealed.bytes)).toMatchObject({
      hash: hex(sealed.hash),
      header: { version: 1, log, index: 7, signer: `0x${hex(key.address)}` },
      events: [{ type: 'NodeStarted', version: '1.2.3' }],
    });
  });

  test('of a newer version still names its signer, and asks for an upgrade', () => {
    const header = Buffer.from(RLP.encode([2, 'anything']));
    const entry = openEntry(Buffer.from(RLP.encode([header, key.sign(leafHash(header)), []])));
    expect(entry.signer).toEqual(key.address);
    expect(() => headerOf(entry)).toThrow(
      'entry.header.version is 2, but this Skep reads version 1: upgrade it',
    );
  });
});
