import { beforeAll, expect, test } from 'vitest';
import { NodeProcess } from '../../harness/node.js';
import { verifyReceipt } from '../../src/client/index.ts';
import { dice, digestOf, mutations, reasonOf, seededBytes } from '../support/data.js';
import { filesHolding, inDays, newTenant, ok, outcomeOf, post, vaultAt } from '../support/vaults.js';

let node;
let genesis;
let count = 0;

beforeAll(async () => {
  node = await NodeProcess.start({ 'stamp-shards': 2, 'message-shards': 1 });
  ({ genesis } = await node.json('/skep/info'));
});

async function newVault(settings) {
  const vault = vaultAt(node, `vault-${count++}`);
  await ok(vault.create(settings));
  return vault;
}

const reserve = async () => (await node.status()).reserve;
const textOf = async (answering) => String((await answering).body);
const receiptOf = async (answering) => JSON.stringify((await ok(answering)).receipt);

test('versions, delete markers and the null version have the meaning that S3 gives them', async () => {
  const vault = await newVault({ versioning: 'off' });
  await ok(vault.put('a', 'before'));
  expect(await ok(vault.put('a', 'unversioned'))).toMatchObject({ versionId: 'null', size: 11 });
  await ok(vault.update({ versioning: 'enabled' }));
  const { versionId } = await ok(vault.put('a', 'second'));
  const marker = await ok(vault.remove('a'));
  expect([
    marker.deleteMarker,
    marker.removed,
    await outcomeOf(vault.get('a')),
    (await ok(vault.list())).objects,
  ]).toEqual([true, false, 'key_not_found', []]);
  expect([
    await textOf(vault.get('a', { versionId })),
    await textOf(vault.get('a', { versionId: 'null' })),
  ]).toEqual(['second', 'unversioned']);

  await ok(vault.remove('a', { versionId: marker.versionId }));
  expect(await textOf(vault.get('a'))).toBe('second');
  expect(await outcomeOf(vault.update({ versioning: 'off' }))).toBe('vault_state');
  await ok(vault.update({ versioning: 'suspended' }));
  await ok(vault.put('a', 'suspended'));
  const { objects } = await ok(vault.list({ versions: true }));
  expect(objects.map((each) => [each.versionId, each.size, each.isLatest])).toEqual([
    ['null', 9, true],
    [versionId, 6, false],
  ]);
  expect(await ok(vault.show())).toMatchObject({ objects: 1, versions: 2, size: 15 });

  expect(await outcomeOf(vault.delete())).toBe('vault_not_empty');
  await Promise.all(objects.map((each) => ok(vault.remove('a', { versionId: each.versionId }))));
  await ok(vault.delete());
  expect([
    await outcomeOf(vault.put('a', 'late')),
    await outcomeOf(vault.create()),
    (await ok(vault.list({ versions: true }))).objects,
  ]).toEqual(['vault_not_found', 'ok', []]);
});

test('pages of any size list awkward keys in UTF-8 order, with any prefix and delimiter', async () => {
  const [vault, random] = [await newVault(), dice('keys')];
  const pieces = ['a', '/', '//', '.', '..', '\0', '\x01', 'b c', '+%', '\uffff', '😀'];
  const some = (most) => Array.from({ length: random.below(most + 1) }, () => random.of(pieces)).join('');
  const written = Array.from({ length: 90 }, () => random.of(pieces) + some(2));
  await Promise.all(written.map((key) => ok(vault.put(key, key))));
  const inOrder = (one, other) => Buffer.compare(Buffer.from(one), Buffer.from(other));

  for (let round = 0; round < 30; round++) {
    const query = {
      prefix: some(1),
      delimiter: some(1),
      startAfter: some(2),
      versions: round % 2 === 0,
      limit: 1 + random.below(12),
    };
    const { prefix, delimiter, startAfter } = query;
    const under = (query.versions ? written : [...new Set(written)])
      .filter((key) => key.startsWith(prefix))
      .sort(inOrder);
    const commonOf = (key) => {
      const place = delimiter ? key.indexOf(delimiter, prefix.length) : -1;
      return place < 0 ? null : key.slice(0, place + delimiter.length);
    };
    const keys = under.filter((key) => commonOf(key) === null && inOrder(key, startAfter) > 0);
    const prefixes = [...new Set(under.map(commonOf))].filter(
      (common) => common !== null && inOrder(common, startAfter) > 0,
    );

    const listed = { objects: [], prefixes: [] };
    for (let next = ''; next !== null; ) {
      const page = await ok(vault.list({ ...query, ...(next && { cursor: next }) }));
      expect(page.objects.length + page.prefixes.length).toBeLessThanOrEqual(query.limit);
      listed.objects.push(...page.objects.map(({ key, isLatest }) => [key, isLatest]));
      listed.prefixes.push(...page.prefixes);
      ({ next } = page);
    }
    expect(listed, JSON.stringify(query)).toEqual({
      objects: keys.map((key, index) => [key, key !== keys[index - 1]]),
      prefixes,
    });
  }
  expect(await textOf(vault.get(written[0]))).toBe(written[0]);
});

test('one of many conditional writes wins, a repeated write adds nothing, and a removal frees exactly what it alone held', async () => {
  const [vault, before] = [await newVault(), await reserve()];
  const outcomes = await Promise.all(
    Array.from({ length: 20 }, (_, n) =>
      outcomeOf(vault.put('lock', `holder ${n}`, { 'if-none-match': '*' })),
    ),
  );
  expect(outcomes.toSorted()).toEqual(['ok', ...Array(19).fill('precondition_failed')]);
  const { etag } = await ok(vault.stat('lock'));
  expect([
    await outcomeOf(vault.put('lock', 'x', { 'if-match': '"other"' })),
    await outcomeOf(vault.put('absent', 'x', { 'if-match': `"${etag}"` })),
  ]).toEqual(['precondition_failed', 'key_not_found']);

  // More than one window of chunks, and a smaller object that shares its start.
  const large = seededBytes(9 * 2 ** 20, 'large');
  const again = { 'skep-version-id': 'ab'.repeat(16) };
  const first = await ok(vault.put('large', large, again));
  expect(await ok(vault.put('large', large, again))).toEqual(first);
  expect(await outcomeOf(vault.put('large', 'other content', again))).toBe('precondition_failed');
  const starts = await Promise.all(
    ['one', 'two'].map((key) => ok(vault.put(key, large.subarray(0, 3 * 4096)))),
  );
  expect(digestOf(await ok(vault.get('large')))).toBe(digestOf(large));
  expect((await vault.get('large', {}, { range: 'bytes=5-9' })).body).toEqual(large.subarray(5, 10));

  await ok(vault.remove('large', { versionId: first.versionId }));
  await ok(vault.remove('one', { versionId: starts[0].versionId }));
  await expect.poll(reserve).toBe(before + 1 + 4);
  expect(await ok(vault.get('two'))).toEqual(large.subarray(0, 3 * 4096));
});

test('bad input is refused with its cause, and leaves nothing held', async () => {
  const [vault, before] = [await newVault(), await reserve()];
  const names = ['ab', 'Upper', 'a..b', 'a.-b', '-ab', '192.168.1.1', 'xn--abc', 'a_b', 'a'.repeat(64)];
  expect(await Promise.all(names.map((name) => outcomeOf(vaultAt(node, name).create())))).toEqual(
    names.map(() => 'invalid_name'),
  );
  const tries = [
    [vault.put('é'.repeat(513), 'x'), 'key_too_long'],
    [vault.put('', 'x'), 'invalid_name'],
    [vault.put('a', 'x', { 'skep-retain-until': '2001-01-01' }), 'invalid_retention'],
    [vault.put('a', 'x', { 'skep-retain-until': '01/02/2099' }), 'malformed'],
    [vault.put('a', 'x', { 'skep-retain-mode': 'compliance' }), 'invalid_retention'],
    [
      vault.put('a', 'x', { 'skep-metadata': encodeURIComponent(JSON.stringify({ a: 'x'.repeat(2048) })) }),
      'too_large',
    ],
    [vault.erase('a', { versionID: 'null' }), 'malformed'],
    [vault.erase('a'), 'key_not_found'],
    [vault.retain('a', {}), 'malformed'],
    [vault.update({ mode: 'compliance' }), 'invalid_retention'],
    [vault.update({ retain: '1.5y' }), 'malformed'],
    [vault.update({ retain: '1d', versioning: 'suspended' }), 'vault_state'],
  ];
  expect(await Promise.all(tries.map(([answering]) => outcomeOf(answering)))).toEqual(
    tries.map(([, reason]) => reason),
  );

  const { token } = await newTenant(node, 'small', 10 * 2 ** 20);
  const own = vaultAt(node, 'small-vault', token);
  await ok(own.create());
  const tooMuch = seededBytes(20 * 2 ** 20, 'too much');
  expect([await outcomeOf(own.put('a', tooMuch)), await outcomeOf(own.put('a', [tooMuch]))]).toEqual([
    'quota_exceeded',
    'quota_exceeded',
  ]);
  await expect.poll(reserve).toBe(before);

  // Of uploads that race for the last of a quota, none gets past it.
  await ok(post(node, '/skep/tenants/small', { quota: 5000 }, 'PATCH'));
  const raced = await Promise.all(
    Array.from({ length: 8 }, (_, n) => outcomeOf(own.put(`k${n}`, seededBytes(1000, n)))),
  );
  expect([
    raced.filter((outcome) => outcome === 'ok').length,
    (await node.json('/skep/tenants/small')).used,
  ]).toEqual([5, 5000]);
});

test('retention only grows, unless governance is bypassed, and a legal hold stands apart', async () => {
  const vault = await newVault({ retain: '7y' });
  const { versionId, storedAt, retainUntil, mode } = await ok(vault.put('a', 'kept'));
  expect([mode, Number(retainUntil.slice(0, 4)) - Number(storedAt.slice(0, 4))]).toEqual(['governance', 7]);
  const [bypass, later] = [{ versionId, bypassGovernance: true }, inDays(30)];
  const steps = [
    [() => vault.remove('a', { versionId }), 'object_locked'],
    [() => vault.retain('a', { until: later }), 'object_locked'],
    [() => vault.retain('a', { until: inDays(3000), mode: 'compliance' }), 'object_locked'],
    [() => vault.retain('a', { until: inDays(3000) }), 'ok'],
    [() => vault.hold('a', true), 'ok'],
    [() => vault.retain('a', { until: null }, bypass), 'ok'],
    [() => vault.remove('a', bypass), 'object_locked'],
    [() => vault.hold('a', false), 'ok'],
    [() => vault.retain('a', { until: later, mode: 'compliance' }), 'ok'],
    [() => vault.retain('a', { until: later, mode: 'governance' }, bypass), 'object_locked'],
    [() => vault.retain('a', { until: inDays(29) }, bypass), 'object_locked'],
    [() => vault.put('a', 'a new version'), 'ok'],
    [() => vault.remove('a'), 'ok'],
    [() => vault.erase('a', { bypassGovernance: true }), 'object_locked'],
  ];
  for (const [step, outcome] of steps) expect(await outcomeOf(step()), String(step)).toBe(outcome);
  expect((await ok(vault.list({ versions: true }))).objects).toHaveLength(3);

  const receipt = await receiptOf(vault.receipt('a', { versionId }));
  const statement = await verifyReceipt(receipt, { genesis, content: Buffer.from('kept') });
  expect(statement).toMatchObject({
    key: 'a',
    versionId,
    retainUntil: later,
    mode: 'compliance',
    legalHold: false,
    acceptedAt: storedAt,
    batchId: null,
  });
  expect(await reasonOf(verifyReceipt(receipt, { genesis, content: Buffer.from('kepT') }))).toBe('bad_proof');
  const unchanged = await verifyReceipt(receipt, { genesis });
  for (const mutated of mutations(Buffer.from(receipt), 60, 'object receipt')) {
    const outcome = await verifyReceipt(String(mutated), { genesis }).catch((error) => error);
    if (!outcome.reason) expect(outcome).toEqual(unchanged);
  }

  // Another version's lock does not pass for this one's.
  const other = await ok(vault.put('b', 'other'));
  await ok(vault.hold('b', true));
  const theirs = await ok(vault.receipt('b', { versionId: other.versionId }));
  const mine = await ok(vault.receipt('a', { versionId }));
  await expect(
    verifyReceipt(JSON.stringify({ ...mine.receipt, lock: theirs.receipt.lock }), { genesis }),
  ).rejects.toThrow('another version');
});

test('an encrypted object is read by name, and its key stands in no log', async () => {
  const [vault, content] = [await newVault(), seededBytes(10_000, 'secret')];
  const { reference } = await ok(vault.put('secret', content, { 'swarm-encrypt': 'true' }));
  expect([reference.length, await ok(vault.get('secret')), await node.download(reference)]).toEqual([
    128,
    content,
    content,
  ]);
  expect(
    filesHolding(
      [node.dataDir],
      Buffer.concat([content.subarray(0, 4096), Buffer.from(reference.slice(64), 'hex')]),
    ),
  ).toEqual([]);
});

test('erasing a key overwrites all that it has had, also what was removed or stored twice, and has a receipt', async () => {
  const vault = await newVault();
  const [old, removed] = [seededBytes(9000, 'old'), seededBytes(9000, 'removed')];
  const stored = [
    await ok(vault.put('person', old)),
    await ok(vault.put('person', old)),
    await ok(vault.put('person', removed)),
  ];
  await ok(vault.remove('person', { versionId: stored[2].versionId }));
  await ok(vault.remove('person'));
  expect(filesHolding([node.dataDir], old)).toHaveLength(1);

  const report = await ok(vault.erase('person'));
  expect(report).toMatchObject({
    alreadyErased: false,
    chunks: 8,
    chunksKept: 0,
    erasedOn: [node.overlay],
    pending: [],
  });
  expect([
    report.versionIds.length,
    filesHolding([node.dataDir], old),
    filesHolding([node.dataDir], removed),
  ]).toEqual([3, [], []]);
  expect([await outcomeOf(vault.get('person')), (await ok(vault.list({ versions: true }))).objects]).toEqual([
    'erased',
    [],
  ]);
  expect(await ok(vault.erase('person'))).toEqual({ ...report, alreadyErased: true });
  expect(
    await verifyReceipt(await receiptOf(vault.receipt('person')), { genesis, content: old }),
  ).toMatchObject({ kind: 'erasure', key: 'person', reason: 'on request', acceptedAt: report.erasedAt });

  await ok(vault.put('person', old));
  expect(await ok(vault.get('person'))).toEqual(old);
});

test('what was removed can be erased, and its erasure proved, after its vault is deleted or made anew', async () => {
  const vault = await newVault({ versioning: 'off' });
  const contents = [seededBytes(5000, 'first vault'), seededBytes(5000, 'second vault')];
  for (const [index, content] of contents.entries()) {
    if (index > 0) await ok(vault.create({ versioning: 'off' }));
    await ok(vault.put('a', content));
    await ok(vault.remove('a'));
    await ok(vault.delete());
  }
  const stranger = vaultAt(node, vault.name, (await newTenant(node, 'stranger')).token);
  expect([await outcomeOf(stranger.erase('a')), await outcomeOf(vault.erase('b'))]).toEqual([
    'vault_not_found',
    'key_not_found',
  ]);
  expect((await ok(vault.erase('a'))).versionIds).toHaveLength(2);
  expect(contents.flatMap((content) => filesHolding([node.dataDir], content))).toEqual([]);

  await ok(vault.create());
  const receipt = await receiptOf(vault.receipt('a'));
  expect(await verifyReceipt(receipt, { genesis, content: contents[1] })).toMatchObject({
    kind: 'erasure',
    vault: vault.name,
  });
});

test('erasing a reference spares what its batch has for other files, and it can be stored again', async () => {
  const erase = (reference) => post(node, `/skep/erase/${reference}`, { reason: 'a court order' });
  for (const immutable of [true, false]) {
    const { batchID: batch } = await node.json('/stamps/20000000000/22', {
      method: 'POST',
      headers: { immutable: String(immutable) },
    });
    const [common, own] = [seededBytes(8192, `common ${immutable}`), seededBytes(8192, `own ${immutable}`)];
    const content = Buffer.concat([common, own]);
    const reference = await node.upload(batch, content, { 'swarm-pin': 'true' });
    const other = await node.upload(batch, common);

    expect(await ok(erase(reference))).toMatchObject({
      chunks: 5,
      chunksKept: 2,
      branchesMissing: 0,
      pending: [],
    });
    expect([filesHolding([node.dataDir], own), await node.download(other)]).toEqual([[], common]);
    expect([
      (await node.call(`/pins/${reference}`)).status,
      (await ok(erase(reference))).alreadyErased,
    ]).toEqual([404, true]);
    const receipt = await receiptOf(node.call(`/skep/receipts/${reference}?version=2&erasure=true`));
    expect(await verifyReceipt(receipt, { genesis, content })).toMatchObject({
      kind: 'erasure',
      vault: null,
      reason: 'a court order',
    });

    await ok(erase(other));
    expect(filesHolding([node.dataDir], common)).toEqual([]);
    expect(await node.download(await node.upload(batch, content))).toEqual(content);
  }
  expect(await outcomeOf(erase('00'.repeat(32)))).toBe('not_found');
});

test('all of that passes the audit', async () => {
  const { json } = await node.skep('audit', '--bytes', '--json');
  expect(json).toMatchObject({ ok: true, findings: [], erasuresPending: [], replication: { short: 0 } });
});
