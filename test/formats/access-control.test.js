import { keccak_256 } from '@noble/hashes/sha3.js';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { keccak256, useKeccak } from '../../src/base/bytes.ts';
import { collect } from '../../src/base/collections.ts';
import { attempt, Refusal } from '../../src/base/refusal.ts';
import { portableCurve, SigningKey, uncompressedKey } from '../../src/formats/keys/identity.ts';
import { AccessTable } from '../../src/formats/swarm/access/access-table.ts';
import { changedList, loadGranteeList, parseGrantees } from '../../src/formats/swarm/access/grantee-list.ts';
import { History, parseTimestamp, saveHistory } from '../../src/formats/swarm/access/history.ts';
import * as limits from '../../src/formats/swarm/access/limits.ts';
import { compressedKey, parsePublicKey } from '../../src/formats/swarm/access/public-keys.ts';
import {
  changeGrantees,
  prepareProtection,
  readGrantees,
} from '../../src/formats/swarm/access/publishing.ts';
import { revealReference } from '../../src/formats/swarm/access/reading.ts';
import { crypt, sessionBetween, sharedSecret } from '../../src/formats/swarm/access/session.ts';
import { chunkMissing, parseChunkBody } from '../../src/formats/swarm/chunk.ts';
import { portableCipher, useCipher } from '../../src/formats/swarm/encryption.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { ManifestReader, nodesFrom } from '../../src/formats/swarm/manifest.ts';
import { ManifestBuilder } from '../../src/formats/swarm/manifest-builder.ts';
import { serializeNode } from '../../src/formats/swarm/mantaray.ts';
import { ChunkMap } from '../support/chunk-map.js';
import { dice, hex, mutations, publicVectors, reasonOf, seededBytes, unhex } from '../support/data.js';

const vectors = publicVectors('bee-access-control.json');
const START = 1_800_000_000;
const ZEROS = Buffer.alloc(32);

const publicOf = (key) => uncompressedKey(key.compressedPublicKey);
const [owner, ann, bob, eve] = ['owner', 'ann', 'bob', 'eve'].map(
  (name) => new SigningKey(seededBytes(32, name)),
);
const statusOf = (promise) =>
  promise.then(
    () => 200,
    (error) => error.status ?? Promise.reject(error),
  );

let chunks;
let seconds;
beforeEach(async () => {
  [chunks, seconds] = [await ChunkMap.create(), START];
});

const store = ({ encrypt, build }) => chunks.keep(build((source) => chunks.split(source, { encrypt })));
const storeBytes = (bytes, encrypt = false) => chunks.keep(chunks.split([Buffer.from(bytes)], { encrypt }));
const publisher = (key = owner) => ({ key, fetch: chunks.fetch, store, now: () => seconds * 1000 });
const withEntry = (history, entry) =>
  store({
    build: (save) =>
      saveHistory(history && new History(history, chunks.fetch), { list: null, ...entry }, save),
  });

async function upload(text, history = null, encrypt = false) {
  const protect = await prepareProtection(publisher(), history);
  return protect(await storeBytes(text, encrypt));
}

const change = ({ list = null, history = null }, { add = [], revoke = [] }, by = publisher()) =>
  changeGrantees(by, { list, history, add: add.map(publicOf), revoke: revoke.map(publicOf) });

const reveal = (key, { reference }, { history }, timestamp, reader = {}) =>
  revealReference(
    { key, fetch: chunks.fetch, ...reader },
    { reference, history, publisher: publicOf(owner), timestamp: timestamp && BigInt(timestamp) },
  );

/** The text that a party gets, or the status of its refusal. */
const read = (...request) =>
  reveal(...request).then(
    async (reference) => String(await chunks.read(reference)),
    (error) => error.status ?? Promise.reject(error),
  );

describe.skipIf(!vectors).each(['wasm', 'native'])("Bee's known answers, with the %s hasher", (choice) => {
  let hasher;
  let parties;
  beforeAll(async () => {
    hasher = await loadHasher(choice);
    parties = Object.fromEntries(
      Object.entries(vectors.parties).map(([name, { privateKey }]) => [
        name,
        new SigningKey(unhex(privateKey)),
      ]),
    );
  });
  beforeEach(() => {
    chunks.hasher = hasher;
    if (choice === 'native') return;
    useKeccak((message, digest) => digest.set(keccak_256(message)));
    useCipher(portableCipher);
  });
  afterAll(() => loadHasher());

  async function addBeesChunks(isWanted = () => true) {
    for (const { address, body } of vectors.chunks.filter(isWanted))
      expect(hex(await chunks.add(parseChunkBody(unhex(body))))).toBe(address);
  }

  test('each party has the same session with the publisher, seen from either side', () => {
    for (const [name, known] of Object.entries(vectors.parties)) {
      const [key, publicKey] = [parties[name], parsePublicKey(known.publicKey, 'key')];
      expect(hex(keccak256(Buffer.from(known.seed)))).toBe(known.privateKey);
      expect(hex(compressedKey(publicOf(key)))).toBe(known.publicKey);
      expect(hex(sharedSecret(parties.publisher, publicKey))).toBe(known.sharedSecret);
      const session = { lookupKey: unhex(known.lookupKey), wrappingKey: unhex(known.wrappingKey) };
      expect(sessionBetween(parties.publisher, publicKey)).toEqual(session);
      expect(sessionBetween(key, publicOf(parties.publisher))).toEqual(session);
    }
  });

  test('the same steps with the same keys write the same tables, lists and histories', async () => {
    // Encrypted chunks have random keys and padding, so those are Bee's own.
    await addBeesChunks(({ kind }) => kind === 'grantee-list' || kind === 'content');
    let list = null;
    for (const step of vectors.steps) {
      seconds = step.timestamp;
      const history = step.historyBefore ? unhex(step.historyBefore) : null;
      const bee = {
        ...publisher(parties.publisher),
        newAccessKey: () => unhex(step.accessKey),
        async store(tree) {
          if (!tree.encrypt) return store(tree);
          expect(hex(await chunks.read(await store(tree)))).toBe(step.granteeListBytes);
          return unhex(step.granteeListReference);
        },
      };
      let after;
      if (step.action === 'upload') {
        after = await (await prepareProtection(bee, history))(unhex(step.reference));
        expect(hex(after.reference)).toBe(step.encryptedReference);
        expect(hex(await chunks.read(unhex(step.reference)))).toBe(step.content);
      } else {
        const who = step.who.map((name) => parties[name]);
        after = await change({ list, history }, { [step.action === 'grant' ? 'add' : 'revoke']: who }, bee);
        ({ list } = after);
        expect(hex(list)).toBe(step.encryptedGranteeListReference);
        expect((await readGrantees(bee, list)).map(hex)).toEqual(step.grantees);
      }
      expect(hex(after.history)).toBe(step.historyAfter);
      if (!step.table) continue;
      const entry = await new ManifestReader(after.history, nodesFrom(chunks.fetch)).lookup(step.path);
      expect(hex(entry.reference)).toBe(step.tableReference);
      expect(String(await chunks.read(entry.reference))).toBe(step.table);
    }
    expect(vectors.chunks.filter(({ address }) => !chunks.chunks.has(address))).toEqual([]);
  });

  test('every read gets what Bee answers, except that none gets a wrong reference', async () => {
    await addBeesChunks();
    for (const { history, timestamp, document, results, wrongReference } of vectors.reads) {
      const { reference, encryptedReference } = vectors.steps.find((step) => step.document === document);
      const request = {
        reference: unhex(encryptedReference),
        publisher: publicOf(parties.publisher),
        history: unhex(history),
        timestamp: BigInt(timestamp),
      };
      for (const [name, result] of Object.entries(results)) {
        const answer = (more) =>
          revealReference({ key: parties[name], fetch: chunks.fetch, ...more }, request).then(
            hex,
            (error) => error.status,
          );
        // The key of document C came with the revocation of the first grantee, and is in no earlier history.
        const lacksKey =
          document === 'C' && (name === 'grantee1' || history !== vectors.steps.at(-1).historyAfter);
        const expected = {
          ok: reference,
          'not-granted': 404,
          'invalid-timestamp': 400,
          'wrong-reference': lacksKey ? 404 : reference,
        };
        expect(await answer(), `${name} reads ${document} at ${timestamp}`).toBe(expected[result]);
        if (result === 'wrong-reference')
          expect(await answer({ isStored: async () => true })).toBe(wrongReference);
      }
    }
  });
});

test('both curve libraries agree on shared secrets and on the forms of keys', () => {
  for (let seed = 0; seed < 8; seed++) {
    const secret = seededBytes(32, seed);
    const key = new SigningKey(secret);
    expect(hex(portableCurve.ecdh(publicOf(ann), secret))).toBe(hex(ann.sharedX(key.compressedPublicKey)));
    expect(hex(portableCurve.publicKeyConvert(key.compressedPublicKey, false))).toBe(hex(publicOf(key)));
    expect(compressedKey(publicOf(key))).toEqual(key.compressedPublicKey);
  }
});

describe('grants', () => {
  test.each([false, true])('admit the grantees and nobody else, with encryption %s', async (encrypt) => {
    const first = await upload('first', null, encrypt);
    expect(first.reference).toHaveLength(encrypt ? 64 : 32);
    seconds += 10;
    const granted = await change(first, { add: [ann, bob, ann] });
    const second = await upload('second', granted.history, encrypt);
    expect(second.history).toEqual(granted.history);
    expect(await readGrantees(publisher(), granted.list)).toEqual(
      [ann, bob].map((key) => key.compressedPublicKey),
    );
    expect([
      await read(owner, first, first),
      await read(ann, first, first),
      await read(ann, first, granted),
      await read(bob, second, granted),
      await read(ann, first, granted, START + 9),
      await read(owner, first, granted, 1),
      await read(eve, second, granted),
    ]).toEqual(['first', 404, 'first', 'second', 404, 'first', 404]);
  });

  test.each([0, 5, -5])('can be revoked, where the clock moves %i seconds between changes', async (step) => {
    const granted = await change({}, { add: [ann, bob] });
    const old = await upload('old', granted.history);
    seconds += step;
    const revoked = await change(granted, { revoke: [ann] });
    const fresh = await upload('fresh', revoked.history);
    seconds += step;
    const last = await change(revoked, { add: [eve] });
    const answers = async (key, timestamp) => [
      await read(key, old, last, timestamp),
      await read(key, fresh, last, timestamp),
    ];
    expect(await answers(owner)).toEqual(['old', 'fresh']);
    expect(await answers(bob)).toEqual(['old', 'fresh']);
    expect(await answers(bob, START)).toEqual(['old', 'fresh']);
    expect(await answers(ann)).toEqual([404, 404]);
    expect(await answers(ann, START)).toEqual(['old', 404]);
    expect(await answers(eve)).toEqual([404, 'fresh']);
    const entries = await collect(new History(last.history, chunks.fetch).entriesAround());
    expect(entries.map((entry) => Number(entry.seconds) - START)).toEqual(step > 0 ? [10, 5, 0] : [2, 1, 0]);
  });

  test('to the publisher itself, and their revocation, cut nobody off', async () => {
    const granted = await change({}, { add: [ann, owner, bob] });
    const old = await upload('old', granted.history);
    const revoked = await change(granted, { revoke: [owner] });
    const fresh = await upload('fresh', revoked.history);
    for (const key of [owner, ann, bob])
      expect([await read(key, old, revoked), await read(key, fresh, revoked)]).toEqual(['old', 'fresh']);
  });

  test('may all be revoked, and the empty list is then read and added to', async () => {
    const emptied = await change(await change({}, { add: [ann] }), { revoke: [ann, eve] });
    expect(await readGrantees(publisher(), emptied.list)).toEqual([]);
    expect(await statusOf(change(emptied, { revoke: [ann] }))).toBe(400);
    expect(await readGrantees(publisher(), (await change(emptied, { add: [bob] })).list)).toHaveLength(1);
  });

  test('of a list that was made for another history apply to this one', async () => {
    const [{ list }, file] = [await change({}, { add: [ann, bob] }), await upload('text')];
    const patched = await change({ list, history: file.history }, { add: [ann], revoke: [bob] });
    const later = await upload('later', patched.history);
    expect([await read(owner, file, patched), await read(ann, later, patched)]).toEqual(['text', 'later']);
  });

  test('fill tables and lists of several chunks', async () => {
    const many = Array.from({ length: 150 }, (_, seed) => new SigningKey(seededBytes(32, seed)));
    const revoked = await change(await change({}, { add: many }), { revoke: [many[0]] });
    const file = await upload('text', revoked.history);
    expect([await read(many[0], file, file), await read(many[149], file, file)]).toEqual([404, 'text']);
    expect(await readGrantees(publisher(), revoked.list)).toEqual(
      [many[149], ...many.slice(1, 149)].map((key) => key.compressedPublicKey),
    );
  });

  test("are the publisher's alone to change and to list, and a refusal stores nothing", async () => {
    const granted = await change({}, { add: [ann] });
    const { size } = chunks.chunks;
    expect([
      await statusOf(prepareProtection(publisher(ann), granted.history)),
      await statusOf(change({ history: granted.history }, { add: [eve] }, publisher(ann))),
      await statusOf(change({ list: granted.list }, { add: [eve] }, publisher(ann))),
      await statusOf(readGrantees(publisher(ann), granted.list)),
      await statusOf(readGrantees(publisher(), granted.history)),
    ]).toEqual([404, 404, 404, 404, 404]);
    expect(chunks.chunks.size).toBe(size);
  });

  test('are never stored with the wrong encryption', async () => {
    const always = (encrypt) => ({ ...publisher(), store: ({ build }) => store({ encrypt, build }) });
    await expect(change({}, { add: [ann] }, always(false))).rejects.toThrow('stored encrypted');
    await expect(change({}, { add: [ann] }, always(true))).rejects.toThrow('stored unencrypted');
  });
});

describe('a download', () => {
  test('tells missing content from damaged content and from an outage, and names no plain address', async () => {
    const [plain, file] = [await storeBytes('text'), await upload('text')];
    const failing = (refusal) => ({
      fetch: (addresses) => (addresses[0].equals(plain) ? Promise.reject(refusal) : chunks.fetch(addresses)),
    });
    const outcome = (refusal) =>
      reveal(owner, file, file, undefined, failing(refusal)).catch((error) => error);
    expect(await outcome(chunkMissing(plain, true))).toEqual(plain);
    expect(await outcome(new Refusal('unavailable', 'Down.'))).toMatchObject({ status: 503 });
    const missing = await outcome(chunkMissing(plain, false));
    expect([missing.status, missing.message.includes(hex(plain)), missing.cause]).toEqual([
      404,
      false,
      undefined,
    ]);
  });

  test('passes over a table that has lapsed', async () => {
    const file = await upload('text');
    const middle = await change(file, { add: [ann] });
    const last = await change(middle, { revoke: [ann] });
    chunks.chunks.delete(hex((await new History(middle.history, chunks.fetch).entryAt()).table));
    expect(await read(owner, file, last)).toBe('text');
  });

  test.each([
    ['entries', 0, limits.SEARCH_ENTRIES_MAX],
    ['bytes', limits.TABLE_BYTES_MAX - 200, limits.SEARCH_BYTES_MAX / limits.TABLE_BYTES_MAX + 2],
  ])('searches a bounded number of %s in a history that has no end', async (_, padding, searched) => {
    const file = await upload('text');
    const text = await chunks.read((await new History(file.history, chunks.fetch).entryAt()).table);
    const table = await storeBytes(Buffer.concat([text, Buffer.alloc(padding, ' ')]));
    // All forks of a node lead to the same child, so twenty nodes hold 10^18 entries.
    let history = await storeBytes(serializeNode({ entry: table, forks: [] }, ZEROS));
    for (let depth = 18; depth >= 0; depth--) {
      const digits = [...(depth === 0 ? '8' : '0123456789')];
      const forks = digits.map((digit) => ({ type: 4, prefix: Buffer.from(digit), reference: history }));
      history = await storeBytes(serializeNode({ entry: ZEROS, forks }, ZEROS));
    }
    expect(await read(owner, file, { history })).toBe('text');
    await expect(reveal(owner, { reference: ZEROS }, { history })).rejects.toThrow(`the ${searched} entries`);
  });
});

test('a history that grows entry by entry is the manifest of them all, and finds each time', async () => {
  const random = dice('history');
  const times = [
    ...new Set(Array.from({ length: 60 }, () => START + random.below(10 ** random.of([1, 3, 8])))),
  ];
  const builder = new ManifestBuilder();
  let history = null;
  for (const time of times) {
    const [table, list] = [seededBytes(32, time), seededBytes(64, time)];
    history = await withEntry(history, { seconds: BigInt(time), table, list });
    builder.add(String(2n ** 63n - 1n - BigInt(time)), table, { encryptedglref: hex(list) });
  }
  expect(history).toEqual(await store({ build: (save) => builder.save(save, { encrypt: false }) }));

  const ascending = times.toSorted((one, other) => one - other);
  let fetches = 0;
  const reader = new History(history, (addresses) => {
    fetches++;
    return chunks.fetch(addresses);
  });
  for (const asked of [1, ...times.flatMap((time) => [time - 1, time, time + 1])]) {
    const time = ascending.findLast((each) => each <= asked) ?? ascending[0];
    fetches = 0;
    expect(await reader.entryAt(BigInt(asked))).toEqual({
      seconds: BigInt(time),
      table: seededBytes(32, time),
    });
    expect(fetches).toBeLessThanOrEqual(40);
  }
  const around = await collect(reader.entriesAround(BigInt(ascending[20])));
  expect(around.map((entry) => Number(entry.seconds))).toEqual([
    ...ascending.slice(0, 21).reverse(),
    ...ascending.slice(21),
  ]);
  await expect(withEntry(history, { seconds: BigInt(times[0]), table: ZEROS })).rejects.toThrow('already');
});

describe('bad input', () => {
  const key = hex(ann.compressedPublicKey);
  const long = hex(publicOf(ann));

  test('a key is taken in each of its forms, and refused if it is no point', () => {
    for (const text of [key, `0x${key.toUpperCase()}`, long, long.slice(2)])
      expect(parsePublicKey(text, 'key')).toEqual(publicOf(ann));
    const offCurve = [`02${'00'.repeat(31)}05`, `02${'ff'.repeat(32)}`, `04${'00'.repeat(64)}`];
    const misshapen = ['', '00', 'zz', key.slice(1), `${key}00`, `05${key.slice(2)}`, `04${key.slice(2)}`];
    for (const text of [...offCurve, ...misshapen, `06${long.slice(2)}`, `07${long.slice(2)}`])
      expect(attempt(() => parsePublicKey(text, 'key')).status, text).toBe(400);
    expect(attempt(() => parsePublicKey('ab'.repeat(32), 'key')).message).not.toContain('abab');
  });

  test('a list in a request is an array of keys, or missing', async () => {
    expect([await parseGrantees(undefined, 'add'), await parseGrantees([key], 'add')]).toEqual([
      [],
      [publicOf(ann)],
    ]);
    for (const json of [key, {}, 7, [7], [null], [[key]], [key, 'zz']])
      expect(await statusOf(parseGrantees(json, 'add'))).toBe(400);
    expect(await statusOf(parseGrantees(Array(limits.GRANTEES_MAX + 1).fill('zz'), 'add'))).toBe(413);
  });

  test('a timestamp is a positive 64-bit number', () => {
    expect(['1', '9223372036854775807'].map(parseTimestamp)).toEqual([1n, 2n ** 63n - 1n]);
    for (const text of ['', '0', '-1', '1.5', '1e3', '0x10', 'now', '9223372036854775808'])
      expect(attempt(() => parseTimestamp(text)).status, text).toBe(400);
  });

  test('lists and tables hold their limit and no more', () => {
    const keys = Array.from({ length: limits.GRANTEES_MAX + 2 }, (_, index) =>
      keccak256(Buffer.from(`${index}`)),
    );
    const [full, extra] = [keys.slice(2), keys[0]];
    expect(changedList(full, [extra], [full[0]])).toHaveLength(limits.GRANTEES_MAX);
    expect(attempt(() => changedList(full, [extra], [])).status).toBe(413);

    const table = new AccessTable();
    const grant = (lookupKey) => table.grant({ lookupKey, wrappingKey: ZEROS }, ZEROS);
    for (const lookupKey of [...keys.slice(1), keys[1]]) grant(lookupKey);
    expect(attempt(() => grant(extra)).status).toBe(413);
    const bytes = table.serialize();
    expect(bytes.length).toBeLessThan(limits.TABLE_BYTES_MAX);
    expect(AccessTable.parse(bytes).serialize().equals(bytes)).toBe(true);
    const overfull = `${String(bytes).slice(0, -2)},"${hex(extra)}":{"reference":"${hex(ZEROS)}"}}}`;
    expect(attempt(() => AccessTable.parse(Buffer.from(overfull))).status).toBe(400);
  });

  test('a file that claims to be huge is refused by its root alone', async () => {
    const huge = await chunks.add({ span: 2n ** 30n, payload: seededBytes(512, 'absent children') });
    expect(await reasonOf(new History(huge, chunks.fetch).entryAt())).toBe('invalid_manifest');
    expect(await reasonOf(AccessTable.load(huge, chunks.fetch))).toBe('invalid_manifest');
    const list = await storeBytes(Buffer.alloc(65 * (limits.GRANTEES_MAX + 1), publicOf(ann)), true);
    expect(await statusOf(loadGranteeList(list, chunks.fetch))).toBe(404);
  });

  test('a history that is absent or empty gives 404, and anything else that is none gives 400', async () => {
    const file = await upload('text');
    const manifest = (path, entry) => {
      const builder = new ManifestBuilder();
      builder.add(path, entry, {});
      return store({ build: (save) => builder.save(save, { encrypt: false }) });
    };
    const leadingTo = async (text) => withEntry(null, { seconds: 5n, table: await storeBytes(text) });
    const { table } = await new History(file.history, chunks.fetch).entryAt();
    const cases = [
      [404, seededBytes(32, 'absent')],
      [404, await storeBytes(serializeNode({ entry: ZEROS, forks: [] }, ZEROS))],
      [404, await leadingTo('{}')],
      [400, await storeBytes('text')],
      [400, await storeBytes('text', true)],
      [400, await manifest('index.html', table)],
      [400, await manifest('922', table)],
      [400, await manifest('9'.repeat(19), table)],
      [400, await manifest('1'.repeat(20), table)],
      [400, await manifest('1'.repeat(19), seededBytes(64, 'table'))],
    ];
    for (const text of [
      '',
      'null',
      '[]',
      '{"entries":[]}',
      '{"entries":{"__proto__":null}}',
      '['.repeat(9999),
    ])
      cases.push([400, await leadingTo(text)]);
    for (const [status, history] of cases)
      expect([
        await read(owner, file, { history }),
        await statusOf(prepareProtection(publisher(), history)),
        await statusOf(change({ history }, { add: [ann] })),
      ]).toEqual([status, status, status]);
  });

  test('damaged nodes and tables give the right content or a refusal, and never a fault', async () => {
    const file = await upload('text');
    const earlier = new Set(chunks.chunks.keys());
    const last = await change(await change(file, { add: [ann, bob] }), { revoke: [bob] });
    const written = [...chunks.chunks].filter(([address, { span }]) => !earlier.has(address) && span < 4096n);
    const outcomes = new Set();
    for (const [index, [address, chunk]] of written.entries()) {
      for (const payload of mutations(chunk.payload, 60, `node ${index}`)) {
        chunks.chunks.set(address, { ...chunk, span: BigInt(payload.length), payload });
        outcomes.add(await read(ann, file, last));
        outcomes.add(await statusOf(change(last, { add: [eve] })));
      }
      chunks.chunks.set(address, chunk);
    }
    expect(outcomes).toEqual(new Set(['text', 200, 400, 404]));
  });

  test('a damaged list or reference is not found', async () => {
    const granted = await change({}, { add: [ann, bob] });
    const file = await upload('text', granted.history);
    const { wrappingKey } = sessionBetween(owner, publicOf(owner));
    const outcomes = new Set();
    for (const bytes of mutations(Buffer.concat([ann, bob].map(publicOf)), 100, 'list')) {
      // A list that is cut between two keys is a shorter list.
      if (bytes.length === 0 || bytes.length === 65) continue;
      outcomes.add(
        await statusOf(readGrantees(publisher(), crypt(await storeBytes(bytes, true), wrappingKey))),
      );
    }
    for (const list of mutations(granted.list, 100, 'list reference'))
      outcomes.add(await statusOf(readGrantees(publisher(), list)));
    for (const reference of mutations(file.reference, 100, 'reference'))
      if (reference.length === 32) outcomes.add(await read(ann, { reference }, file));
    expect(outcomes).toEqual(new Set([404]));
  });
});
