import { Stamper } from '@ethersphere/bee-js';
import { getBytes, keccak256, Signature, verifyMessage, Wallet } from 'ethers';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { joinRuns } from '../../src/cluster/protocol/stamped-chunks.ts';
import { portableCurve, recoverSigner, SigningKey } from '../../src/formats/keys/identity.ts';
import { chunksThatFit, depthThatFits } from '../../src/formats/swarm/capacity.ts';
import {
  bucketOf,
  NO_UPLOAD,
  parseBeeStamp,
  serializeBeeStamp,
  signPostage,
} from '../../src/formats/swarm/stamp.ts';
import { decideSlots, UNUSED } from '../../src/rules/stamps/issuance.ts';
import { checkPostage } from '../../src/rules/stamps/postage.ts';
import { hex, seededBytes, unhex } from '../support/data.js';

const secret = seededBytes(32, 'owner');
const owner = new SigningKey(secret);
const batch = { id: seededBytes(32, 'batch'), owner: owner.address, depth: 17, expired: false };
const address = seededBytes(32, 'chunk');
const slot = { address, bucket: bucketOf(address), position: 1, timestamp: 1_700_000_000_000_000_000n };

describe('signatures', () => {
  test('are those of ethers and of the portable curve', () => {
    const property = fc.property(fc.nat(), (seed) => {
      const [keyBytes, digest] = [seededBytes(32, seed), seededBytes(32, -seed - 1)];
      const key = new SigningKey(keyBytes);
      const wallet = new Wallet(`0x${hex(keyBytes)}`);
      const signature = key.sign(digest);
      expect(`0x${hex(signature)}`).toBe(wallet.signingKey.sign(digest).serialized);
      expect(recoverSigner(digest, signature)).toEqual(unhex(wallet.address));
      const portable = portableCurve.ecdsaSign(digest, keyBytes);
      expect(Buffer.from([...portable.signature, 27 + portable.recid])).toEqual(signature);
      expect(`0x${hex(portableCurve.ecdsaRecover(portable.signature, portable.recid, digest, false))}`).toBe(
        wallet.signingKey.publicKey,
      );
    });
    fc.assert(property, { numRuns: 20 });
  });

  test('are refused in their mirrored form', () => {
    const order = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n;
    const { r, s, v } = Signature.from(`0x${hex(owner.sign(address))}`);
    const mirrored = Buffer.concat([unhex(r), unhex((order - BigInt(s)).toString(16)), Buffer.of(55 - v)]);
    expect(recoverSigner(address, mirrored)).toBeNull();
  });

  test('never show their secret', () => {
    expect(JSON.stringify(owner)).toBe(JSON.stringify({ address: owner.address }));
  });
});

describe("Bee's stamp", () => {
  test('is accepted from the bee-js stamper', () => {
    const { index, timestamp, signature } = Stamper.fromBlank(secret, batch.id, 17).stamp({
      hash: () => address,
    });
    expect(
      checkPostage(parseBeeStamp(Buffer.concat([batch.id, index, timestamp, signature]), address), batch),
    ).toBeNull();
  });

  test('is issued as ethers verifies it', () => {
    const stamp = serializeBeeStamp(
      signPostage({ form: 'bee', batchId: batch.id, uploadId: NO_UPLOAD, slots: [slot] }, owner),
    );
    const message = getBytes(keccak256(Buffer.concat([address, stamp.subarray(0, 48)])));
    expect([stamp.length, stamp.readUInt32BE(32), stamp.readUInt32BE(36)]).toEqual([113, slot.bucket, 1]);
    expect(unhex(verifyMessage(message, `0x${hex(stamp.subarray(48))}`))).toEqual(owner.address);
  });
});

describe.each(['run', 'bee'])('the checks of the %s form', (form) => {
  const sign = (changes, key = owner) =>
    signPostage({ form, batchId: batch.id, uploadId: NO_UPLOAD, slots: [{ ...slot, ...changes }] }, key);

  test.each([
    ['the last position of a bucket', sign({}), batch, undefined],
    ['the position after it', sign({ position: 2 }), batch, 'invalid_index'],
    ['another bucket', sign({ bucket: slot.bucket ^ 1 }), batch, 'bucket_mismatch'],
    ['another signer', sign({}, new SigningKey(address)), batch, 'owner_mismatch'],
    [
      'a slot changed after signing',
      { ...sign({}), slots: [{ ...slot, position: 0 }] },
      batch,
      'owner_mismatch',
    ],
    ['an unknown batch', sign({}), null, 'batch_not_found'],
    ['an expired batch', sign({}), { ...batch, expired: true }, 'batch_not_usable'],
  ])('%s', (_, postage, found, reason) => {
    expect(checkPostage(postage, found)?.reason).toBe(reason);
  });
});

test('a bucket takes chunks until it is full, and a run that overflows it gets no slot', async () => {
  const inBucket = (last) => Buffer.concat([address.subarray(0, 31), Buffer.of(last)]);
  const decide = (taken, lasts) =>
    decideSlots(
      { ...batch, immutable: true },
      UNUSED,
      { uploadId: NO_UPLOAD, unstamped: lasts.map(inBucket), kept: [] },
      { countOf: () => taken },
    );
  expect((await decide(0, [1, 2])).slots).toEqual([
    { address: inBucket(1), position: 0 },
    { address: inBucket(2), position: 1 },
  ]);
  expect((await decide(1, [1, 2])).reason).toBe('bucket_full');
  expect((await decide(0, [1, 2, 3])).message).toContain(`bucket ${slot.bucket} `);
});

test.each([17, 18, 20, 21])('what is said to fit depth %i does, and much more does not', (depth) => {
  const overflows = (chunks, seed) => {
    const counts = new Uint16Array(65_536);
    const buckets = seededBytes(chunks * 2, seed);
    for (let index = 0; index < chunks; index++)
      if (++counts[buckets.readUInt16BE(index * 2)] > 2 ** (depth - 16)) return true;
    return false;
  };
  const fits = chunksThatFit(depth);
  const seeds = Array.from({ length: 10 }, (_, seed) => seed);
  expect(seeds.filter((seed) => overflows(fits, seed))).toEqual([]);
  expect(
    seeds.filter((seed) => !overflows((fits * { 17: 30, 18: 8, 20: 2.2, 21: 1.7 }[depth]) >>> 0, seed)),
  ).toEqual([]);
  expect([depthThatFits(fits), depthThatFits(fits + 1)]).toEqual([depth, depth + 1]);
});

test('frames of one upload join into a valid run, and nothing else joins', () => {
  const frame = (seed, postage) => {
    const address = seededBytes(32, seed);
    const slots = [{ ...slot, address, bucket: bucketOf(address) }];
    return {
      postage: signPostage({ form: 'run', batchId: batch.id, uploadId: NO_UPLOAD, slots, ...postage }, owner),
      bodies: [{ span: 1n, payload: Buffer.of(seed) }],
    };
  };
  const [one, two] = [frame(1), frame(2)];
  const apart = [
    frame(3, { uploadId: seededBytes(16, 3) }),
    frame(4, { form: 'bee' }),
    frame(5, { form: 'bee' }),
  ];

  const [joined, ...rest] = joinRuns([one, ...apart, two], owner);
  expect(rest).toEqual(apart);
  expect(joined.postage.slots).toEqual([...one.postage.slots, ...two.postage.slots]);
  expect(joined.bodies).toEqual([...one.bodies, ...two.bodies]);
  expect(checkPostage(joined.postage, batch)).toBeNull();
  expect(joinRuns([one, one], owner)).toEqual([one, one]);
});
