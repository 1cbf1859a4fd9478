import { cpSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';
import { policyFile } from '../support/outside-parties.js';
import { installPythonVerifier } from '../support/python-verifier.js';
import {
  installLitewitness,
  startLitewitness,
  startOpensslAuthority,
  TORCHWOOD,
} from '../support/real-parties.js';
import { receiptFrom } from '../support/receipts.js';
import { streamsOf } from '../support/streams.js';
import { run } from '../support/tools.js';
import { inDays, ok, post, vaultAt } from '../support/vaults.js';

const store = async (node, content) => node.upload(await node.buyBatch(), content);

let [programs, verifyInPython] = [];
beforeAll(async () => {
  [programs, verifyInPython] = await Promise.all([installLitewitness(), installPythonVerifier()]);
});

describe('a cluster with two litewitnesses and an OpenSSL authority', () => {
  const content = seededBytes(1_000_000, 'witnessed');
  let [witnesses, authority, policy, cluster, node, reference, first] = [];
  const trusts = () => [
    ['--policy', policy],
    ['--timestamp-ca', authority.caFile],
  ];
  const timesIn = (receipt) =>
    Promise.all(trusts().map(async (flags) => (await receipt.verify(...flags)).json.existedBy));

  beforeAll(async () => {
    witnesses = [await startLitewitness(programs, 'one'), await startLitewitness(programs, 'two')];
    [authority, policy] = [await startOpensslAuthority(), policyFile(witnesses)];
    cluster = await Cluster.start(3, {
      'witness-policy': policy,
      'timestamp-url': authority.url,
      'timestamp-ca': authority.caFile,
      'retain-roots': 1,
    });
    [node] = cluster.nodes;
    reference = await store(node, content);
    const refused = await receiptFrom(node, reference);
    expect([refused.code, refused.stderr]).toEqual([0, expect.stringContaining('skep witness key')]);
    for (const witness of witnesses) await witness.follow(node);
    first = await receiptFrom(node, reference);
  });

  test('gives a receipt under 32 KiB, whose time stamp OpenSSL accepts', async () => {
    console.log(`The receipt has ${statSync(first.path).size} bytes.`);
    expect([first.stderr, statSync(first.path).size < 32 * 1024]).toEqual(['', true]);
    expect((await first.verify(...trusts().flat())).json.attestedBy).toEqual([
      'one',
      'two',
      'OpenSSL Authority',
    ]);
    const { checkpoints } = JSON.parse(readFileSync(first.path)).outside;
    const { note, timestampToken } = checkpoints.find((each) => each.timestampToken);
    const [data, token] = [`${note.split('\n\n')[0]}\n`, Buffer.from(timestampToken, 'base64')].map((bytes) =>
      fileWith(bytes),
    );
    const flags = ['-data', data, '-in', token, '-token_in', '-CAfile', authority.caFile];
    expect(await run('openssl', ['ts', '-verify', ...flags])).toContain('Verification: OK');
  });

  test('still gives the earliest times after many checkpoints and pruning', async () => {
    const times = await timesIn(first);
    expect(times.map(Date.parse)).toEqual([expect.any(Number), expect.any(Number)]);
    await expect.poll(() => Date.now()).toBeGreaterThan(Math.max(...times.map(Date.parse)) + 1000);
    for (let round = 0; round < 25; round++)
      await clientOf(node).proofs.fileReceipt(await store(node, `later ${round}`));
    const { connection } = await streamsOf(cluster.nats.url);
    await connection.request(`skep.main.collector.${node.overlay}.prune`, '{}', { timeout: 60_000 });
    expect((await node.call('/skep/state?block=5')).status).toBe(404);
    const late = await receiptFrom(node, reference);
    expect([await timesIn(late), statSync(late.path).size < 32 * 1024]).toEqual([times, true]);
    expect((await node.skep('audit', ...trusts().flat(), '--json')).json).toMatchObject({ ok: true });
  });

  test("is followed by torchwood's client of tiled logs, past a full tile", async () => {
    const client = clientOf(node);
    while ((await node.status()).ledgerSize < 300) await client.token.transfer(`0x${'22'.repeat(20)}`, 1n);
    await node.json('/skep/attestations', { method: 'POST' });
    const cwd = scratchFolder();
    cpSync('test/interop/tiles.go', join(cwd, 'main.go'));
    for (const args of [
      ['mod', 'init', 'judge'],
      ['get', TORCHWOOD],
      ['build', '-mod=mod'],
    ])
      await run('go', args, { cwd });
    const { verifierKey } = await client.proofs.logKey();
    const printed = await run(join(cwd, 'judge'), [`${node.api}/skep/tlog/`, verifierKey]);
    expect(printed).toMatch(/^2 cosignatures, 3\d\d entries/);
  });

  test('gives receipts of which the Python verifier says the same as skep verify', async () => {
    const [file, kept, site] = [fileWith(content), join(scratchFolder(), 'kept'), scratchFolder()];
    await node.skep('checkpoint', kept);
    cpSync(file, join(site, 'reports', 'größe.bin'));
    const put = async (...args) => (await node.skep('put', ...args, '--json')).json.reference;
    const [folder, encrypted] = [await put(site), await put(file, '--encrypt')];
    const streamId = await clientOf(node).streams.create('witnessed');
    await node.skep('publish', streamId, '{"celsius":1}');
    const cases = [
      [[reference, '--since', kept], '--content', file, '--since', kept],
      [[reference, '--range', '4001-600000'], '--content', fileWith(content.subarray(4001, 600_001))],
      [[folder]],
      [[`${folder}/reports/größe.bin`], '--content', file],
      [[encrypted], '--content', file, '--reference', encrypted],
      [['--stream', streamId, '--position', '0']],
    ];
    const { genesis } = await node.status();
    for (const [subject, ...given] of cases) {
      const [receipt, flags] = [await receiptFrom(node, ...subject), [...given, ...trusts().flat()]];
      const second = (...more) => verifyInPython(receipt.path, '--genesis', genesis, ...more);
      const { ok, kind, acceptedAt, existedBy, size, range, position } = (await receipt.verify(...flags))
        .json;
      const expected = JSON.parse(JSON.stringify({ ok, kind, acceptedAt, existedBy, size, range, position }));
      expect(await second(...flags)).toMatchObject({ ...expected, ok: true });
      await expect(second('--content', fileWith('other'))).rejects.toThrow('exited with 1');
    }
  });

  test('gives receipts of objects and erasures on which the Python verifier agrees too', async () => {
    const [vault, { genesis }] = [vaultAt(node, 'records'), await node.status()];
    const [record, erased] = [seededBytes(9000, 'record'), seededBytes(9000, 'erased')];
    const receiptOf = async (answering) => (await ok(answering)).receipt;
    const argsFor = (receipt, bytes) => [
      fileWith(JSON.stringify(receipt)),
      ...['--genesis', genesis, '--content', fileWith(bytes), ...trusts().flat()],
    ];
    const agreed = async (receipt, bytes) => {
      const args = argsFor(receipt, bytes);
      const { notChecked: _, custody: __, ...second } = await verifyInPython(...args);
      expect((await skep(['verify', ...args, '--json'])).json).toMatchObject(second);
      return second;
    };
    const refused = async (receipt, bytes, cause) => {
      const args = argsFor(receipt, bytes);
      await expect(verifyInPython(...args)).rejects.toThrow(cause);
      expect((await skep(['verify', ...args])).code).toBe(1);
    };

    await ok(vault.create({ versioning: 'off' }));
    await ok(vault.put('person', erased));
    expect(await agreed(await receiptOf(vault.receipt('person')), erased)).toMatchObject({
      versionId: 'null',
      retainUntil: null,
    });
    await ok(vault.update({ versioning: 'enabled' }));
    const [sooner, until] = [inDays(1), inDays(30)];
    const { versionId } = await ok(vault.put('größe', record, { 'skep-retain-until': sooner }));
    await ok(vault.put('other', record));
    await ok(vault.hold('other', true));
    await ok(vault.hold('größe', true));
    await ok(vault.retain('größe', { until, mode: 'compliance' }, { bypassGovernance: true }));
    const theirs = await receiptOf(vault.receipt('other'));
    const locked = await receiptOf(vault.receipt('größe', { range: '5-4999' }));
    expect([
      await agreed(locked, record),
      await agreed({ ...locked, lock: null }, record.subarray(5, 5000)),
    ]).toMatchObject([
      { vault: 'records', key: 'größe', versionId, retainUntil: until, mode: 'compliance', legalHold: true },
      { retainUntil: sooner, mode: 'governance', legalHold: false, range: { start: 5, end: 5000 } },
    ]);
    await refused(locked, erased, "not the file's");
    await refused({ ...locked, lock: theirs.lock }, record, 'another version');
    await refused({ ...locked, lock: { ...locked.lock, event: theirs.lock.event } }, record, 'another event');
    await refused({ ...locked, lock: { ...locked.lock, path: [] } }, record, 'too short');

    await ok(vault.put('person', 'a second version'));
    await ok(vault.remove('person'));
    await ok(vault.erase('person'));
    const erasure = await receiptOf(vault.receipt('person'));
    const statement = await agreed(erasure, erased);
    expect(statement).toMatchObject({ kind: 'erasure', key: 'person', reason: 'on request' });
    expect(statement.erased).toHaveLength(2);
    await refused(erasure, record, 'none of the erased files');
    await refused({ ...erasure, lock: locked.lock }, erased, "only an object's receipt");

    const pinned = seededBytes(9000, 'pinned');
    const erasedFile = async (address, bytes) => {
      await ok(post(node, `/skep/erase/${address}`, { reason: 'a court order' }));
      const receipt = await receiptOf(node.call(`/skep/receipts/${address}?version=2&erasure=true`));
      return (await agreed(receipt, bytes)).erased;
    };
    const plain = await store(node, erased);
    expect(await erasedFile(plain, erased)).toEqual([{ versionId: null, references: [plain], size: 9000 }]);
    const { reference: pin } = await ok(vault.put('pinned', pinned));
    await ok(post(node, `/pins/${pin}`));
    expect(await erasedFile(pin, pinned)).toEqual([{ versionId: null, references: [pin], size: null }]);
  });
});

test('of two copies of a cluster that go on with all the keys, litewitness cosigns only one', async () => {
  const witness = await startLitewitness(programs, 'one');
  const policy = policyFile([witness]);
  const original = await NodeProcess.start({ 'witness-policy': policy });
  await witness.follow(original);
  await receiptFrom(original, await store(original, 'before the copy'));
  await original.stop();
  const copy = new NodeProcess({ ...original.options, 'data-dir': undefined });
  cpSync(original.dataDir, copy.dataDir, { recursive: true });
  await Promise.all([original.start(), copy.start()]);

  const { genesis } = await original.status();
  const outcomes = [];
  // The copy is first behind the witness, and then ahead of it.
  for (const node of [original, copy, copy, copy, original]) {
    const { path, stderr } = await receiptFrom(node, await store(node, `step ${outcomes.length}`));
    const { code } = await skep(['verify', path, '--genesis', genesis, '--policy', policy]);
    outcomes.push(`${code}${stderr.includes('reports a fork') ? ' fork' : ''}`);
  }
  expect(outcomes).toEqual(['0', '1 fork', '1 fork', '1 fork', '0']);
  expect([(await original.skep('doctor')).code, (await copy.skep('doctor')).code]).toEqual([0, 1]);
});
