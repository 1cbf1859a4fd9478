import { cpSync, existsSync, readFileSync, statSync } from 'node:fs';
import * as asn1 from 'asn1js';
import { extract } from 'tar';
import { describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { clientOf } from '../support/messages.js';
import { hang, policyFile, policyText, startAuthority, startWitness } from '../support/outside-parties.js';
import { receiptFrom, scratchPath } from '../support/receipts.js';
import { flipByte, streamsOf } from '../support/streams.js';

const SMALL = { 'stamp-shards': 1, 'message-shards': 1 };
const checkOf = async (node) =>
  (await node.json('/skep/doctor')).checks.find(({ name }) => name === 'Witnesses');
const partiesOf = async (node) => (await node.status()).attestation.parties;
const metricsOf = async (node) => String((await node.succeed('/metrics')).body);
const store = async (node, text) => node.upload(await node.buyBatch(), text);

/** Resolves once the node has sampled its metrics this many times more, which it does each second or two. */
async function samples(node, count) {
  const latest = async () => (await node.json('/skep/activity')).samples.at(-1)?.time;
  for (let [seen, last] = [0, await latest()]; seen < count; seen++) {
    await expect.poll(latest).not.toBe(last);
    last = await latest();
  }
}

test('a receipt carries the earliest word of two witnesses and an authority, and an idle cluster writes nothing', async () => {
  const [witnesses, authority] = [
    [await startWitness('one'), await startWitness('two')],
    await startAuthority(),
  ];
  const policy = policyFile(witnesses);
  const options = { ...SMALL, 'witness-policy': policy, 'timestamp-url': authority.url, 'retain-roots': 1 };
  const cluster = await Cluster.start(2, options);
  const [node] = cluster.nodes;
  const startedAt = Math.floor(Date.now() / 1000) * 1000;
  const reference = await store(node, 'attested');
  const first = await receiptFrom(node, reference);
  expect([first.stderr, statSync(first.path).size < 32 * 1024]).toEqual(['', true]);

  const trusts = [
    ['--policy', policy],
    ['--timestamp-ca', authority.caFile],
  ];
  const timesIn = (receipt) =>
    Promise.all(trusts.map(async (flags) => (await receipt.verify(...flags)).json.existedBy));
  const times = await timesIn(first);
  for (const time of times)
    expect([Date.parse(time) >= startedAt, Date.parse(time) <= Date.now()]).toEqual([true, true]);
  expect((await first.verify(...trusts.flat())).json).toMatchObject({
    existedBy: times.toSorted()[1],
    attestedBy: ['one', 'two', 'Test Authority'],
  });
  expect((await first.verify()).json).toMatchObject({
    ok: true,
    existedBy: null,
    notChecked: expect.arrayContaining([expect.stringContaining("operator's word alone")]),
  });

  // Only the parties that the verifier names count.
  const stranger = await startWitness('stranger');
  const foreign = [
    ['--policy', policyFile([...witnesses, stranger])],
    [
      '--policy',
      fileWith(
        `log ${(await clientOf(await NodeProcess.start(SMALL)).proofs.logKey()).verifierKey}\n${policyText(witnesses)}`,
      ),
    ],
    ['--timestamp-ca', (await startAuthority()).caFile],
  ];
  for (const flags of foreign)
    expect(await first.verify(...flags)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('does not meet'),
    });
  const { verifierKey } = (await node.skep('witness', 'key', '--json')).json;
  expect(
    (
      await first.verify(
        '--policy',
        fileWith(`log ${verifierKey}\n${policyText([witnesses[0], stranger], 'any')}`),
      )
    ).json.attestedBy,
  ).toEqual(['one']);

  // Later checkpoints, a pruned state, and a node that has neither the history nor any outside party.
  const client = clientOf(node);
  await expect.poll(() => Date.now()).toBeGreaterThan(Date.parse(times.toSorted()[1]) + 1000);
  for (let round = 0; round < 8; round++)
    await client.proofs.fileReceipt(await store(node, `later ${round}`));
  const { connection } = await streamsOf(cluster.nats.url);
  await connection.request(`skep.main.collector.${node.overlay}.prune`, '{}', { timeout: 60_000 });
  expect((await node.call('/skep/state?block=3')).status).toBe(404);
  const synced = await cluster.add({
    'state-sync': true,
    'witness-policy': undefined,
    'timestamp-url': undefined,
  });
  await cluster.settled();
  for (const asked of [node, synced])
    expect(await timesIn(await receiptFrom(asked, reference))).toEqual(times);

  const audited = await node.skep('audit', ...trusts.flat(), '--json');
  expect(audited.json).toMatchObject({ ok: true, attestedBy: ['one', 'two', 'Test Authority'] });
  expect((await node.skep('audit', ...foreign[0])).stdout).toContain('The policy is not met');
  const activity = async () => [
    (await node.status()).ledgerSize,
    ...[...witnesses, authority].map(({ requests }) => requests),
  ];
  const before = await activity();
  await samples(node, 3);
  expect([await activity(), (await checkOf(node)).verdict]).toEqual([before, 'ok']);
});

test('of two copies of a cluster that go on with all the keys, only one gets receipts that meet the policy', async () => {
  const policy = policyFile([await startWitness('one')]);
  const original = await NodeProcess.start({ ...SMALL, 'witness-policy': policy });
  const shared = await store(original, 'before the copy');
  await receiptFrom(original, shared);
  await original.stop();
  const copy = new NodeProcess({ ...original.options, 'data-dir': undefined });
  cpSync(original.dataDir, copy.dataDir, { recursive: true });
  await Promise.all([original.start(), copy.start()]);

  const honest = await receiptFrom(original, await store(original, 'one history'));
  const forked = await receiptFrom(copy, await store(copy, 'another history'));
  expect(forked).toMatchObject({ code: 0, stderr: expect.stringContaining('It reports a fork') });
  const codes = [honest, forked, await receiptFrom(copy, shared)].map(
    async (receipt) => (await receipt.verify('--policy', policy)).code,
  );
  expect(await Promise.all(codes)).toEqual([0, 1, 0]);

  expect([await checkOf(copy), await metricsOf(copy), copy.log]).toEqual([
    expect.objectContaining({ verdict: 'problem', detail: expect.stringContaining('fork') }),
    expect.stringContaining('skep_witness_fork{kind="witness",name="one"} 1'),
    expect.stringMatching(/"level":(50|"error").*reports a fork/),
  ]);
  const audits = [original, copy].map(async (node) => {
    const folder = scratchPath('export');
    await node.skep('export', folder);
    return [
      (await node.skep('audit', '--policy', policy)).code,
      (await skep(['audit', '--archive', folder, '--policy', policy])).code,
    ];
  });
  expect(await Promise.all(audits)).toEqual([
    [0, 0],
    [1, 1],
  ]);
});

test('a cluster that is put back to an attested point fails its audit, and learns of the fork as it starts', async () => {
  const witness = await startWitness('one');
  const policy = policyFile([witness]);
  const node = await NodeProcess.start({ ...SMALL, 'witness-policy': policy });
  const receipt = await receiptFrom(node, await store(node, 'early'));
  await node.json('/skep/attestations', { method: 'POST' });
  await node.stop();
  const earlier = new NodeProcess({ ...node.options, 'data-dir': undefined, 'witness-policy': undefined });
  cpSync(node.dataDir, earlier.dataDir, { recursive: true });

  // A witness that has forgotten is served all the same, and the operator is told.
  witness.seen = { size: 0 };
  await node.start();
  await expect
    .poll(() => checkOf(node))
    .toMatchObject({ verdict: 'warning', detail: expect.stringContaining('later knew of only 0') });
  await receiptFrom(node, await store(node, 'to be cut off'));
  expect((await node.skep('audit', '--policy', policy)).code).toBe(0);

  await earlier.start();
  expect(await earlier.skep('audit', '--policy', policy)).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/no checkpoint during this audit.*"one" has cosigned \d+ entries/),
  });
  await earlier.stop();
  earlier.options['witness-policy'] = policy;
  await earlier.start();
  await expect.poll(async () => (await partiesOf(earlier))[0]).toMatchObject({ fork: true, answered: false });
  expect((await receipt.verify('--policy', fileWith('quorum none\n'), '--policy', policy)).code).toBe(2);
});

test('a bad answer is never recorded, shows in doctor and the metrics, and a good one ends that', async () => {
  const [witness, authority, impostor] = [
    await startWitness('one'),
    await startAuthority(),
    await startAuthority(),
  ];
  const node = await NodeProcess.start({
    ...SMALL,
    'witness-policy': policyFile([witness]),
    'timestamp-url': authority.url,
    'timestamp-ca': authority.caFile,
  });
  const batch = await node.buyBatch();
  await receiptFrom(node, await node.upload(batch, 'first'));
  const recorded = async () => (await partiesOf(node)).map(({ attestedSize }) => attestedSize);
  const before = await recorded();
  const [oldLine, oldStamp] = [witness.cosign(witness.text), await authority.stamp(authority.query)];
  const inAnHour = () => Date.now() + 3_600_000;
  const stamp = (changes) => () => authority.stamp(authority.query, changes);
  const cases = [
    [() => 'nonsense', 'no list of signature lines', () => 'nonsense', 'malformed'],
    [() => Buffer.alloc(200_000), 'more than 128 KiB', () => Buffer.alloc(200_000), 'more than 16 KiB'],
    [() => oldLine, 'no cosignature of this checkpoint', () => oldStamp, 'about other data'],
    [
      () => witness.cosign(witness.text, inAnHour()),
      'five minutes ahead',
      stamp({ genTime: new Date(inAnHour()) }),
      'five minutes ahead',
    ],
    [
      (line) => line.slice(0, -1),
      'no list of signature lines',
      (body) => flipByte(body, -1),
      'signature is false',
    ],
    [
      (line) => line.replace(/.(?=.{20}\n)/, (digit) => (digit === 'A' ? 'B' : 'A')),
      'no cosignature',
      stamp({ nonce: new asn1.Integer({ value: 7 }) }),
      'another request',
    ],
    [() => '', 'no cosignature', () => impostor.stamp(authority.query), 'does not lead to the CA'],
  ];
  const reference = await node.upload(batch, 'second');
  for (const [line, problemOfLine, token, problemOfToken] of cases) {
    witness.misbehave = async ([status, body]) => [status, status === 200 ? await line(body) : body];
    authority.misbehave = async ([status, body]) => [status, await token(body)];
    await expect
      .poll(async () => (await node.json(`/skep/receipts/${reference}?version=2`)).warnings[0])
      .toMatch(new RegExp(`${problemOfLine}.*${problemOfToken}`));
  }
  expect([await recorded(), (await checkOf(node)).verdict]).toEqual([before, 'warning']);
  expect(await metricsOf(node)).toContain('skep_witness_up{kind="witness",name="one"} 0');

  witness.misbehave = authority.misbehave = (honest) => honest;
  expect([(await receiptFrom(node, reference)).stderr, (await checkOf(node)).verdict]).toEqual(['', 'ok']);
});

test('a witness that hangs holds up no write and no other witness, and a receipt says what it lacks', async () => {
  const witnesses = [await startWitness('quick'), await startWitness('stuck')];
  witnesses[1].misbehave = hang;
  const node = await NodeProcess.start({ ...SMALL, 'witness-policy': policyFile(witnesses) });
  await expect.poll(() => witnesses[1].requests).toBe(1);
  const reference = await store(node, 'written meanwhile');
  // Its first request is still open, so the upload did not wait for it.
  expect((await partiesOf(node))[1].problem).toBe(null);

  const receipt = await receiptFrom(node, reference);
  expect(receipt).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/lacks outside parties' word. The witness "stuck"/),
  });
  const codeWith = async (threshold) =>
    (await receipt.verify('--policy', policyFile(witnesses, threshold))).code;
  expect([await codeWith('any'), await codeWith('all')]).toEqual([0, 1]);
  expect(await checkOf(node)).toMatchObject({
    verdict: 'warning',
    detail: expect.stringContaining('"stuck"'),
  });
});

test("release 1's files are attested after the upgrade, and until then each place says that it is needed", async () => {
  const cwd = scratchFolder();
  await extract({ file: 'test/fixtures/format-1.tar.gz', cwd });
  const policy = policyFile([await startWitness('one')]);
  const node = await NodeProcess.start({ 'data-dir': `${cwd}/data`, 'witness-policy': policy });
  await node.succeed('/skep/clock/accept', { method: 'POST' });
  const { genesis } = await node.status();
  const { reference } = (await skep(['verify', `${cwd}/receipt.json`, '--genesis', genesis, '--json'])).json;
  const early = await receiptFrom(node, reference);
  for (const said of [early.stderr, (await checkOf(node)).detail, node.log])
    expect(said).toContain('skep upgrade');
  expect(JSON.parse(readFileSync(early.path, 'utf8')).skepReceipt).toBe(1);

  await node.skep('upgrade');
  expect((await (await receiptFrom(node, reference)).verify('--policy', policy)).json.attestedBy).toEqual([
    'one',
  ]);
  expect((await node.audit()).findings).toEqual([]);
});

describe('a start is refused, before it stores anything,', () => {
  test.each([
    ['a mistyped key', (text) => text.replace('example+', 'exampel+'), /line 1: .* is no verifier key/],
    ['a witness without a URL', (text) => text.replace(/ http\S+/, ''), /"one" on line 1 no URL/],
    ['a URL that is none', (text) => text.replace('http:', 'ftp:'), /line 1: what follows the key is no URL/],
    ['no witness', () => 'quorum none\n', /names no witness/],
  ])('for a policy with %s', async (_, change, message) => {
    const node = new NodeProcess({
      'witness-policy': fileWith(change(policyText([await startWitness('one')]))),
    });
    expect([await node.tryStart(), existsSync(`${node.dataDir}/nats`)]).toMatchObject([
      { code: 1, stderr: expect.stringMatching(message) },
      false,
    ]);
  });
});

test('the tiles hold the hashes under the checkpoint, and nothing past it', async () => {
  const node = await NodeProcess.start(SMALL);
  const [, size] = String((await node.succeed('/skep/tlog/checkpoint')).body).split('\n');
  const statusOf = async (path) => (await node.call(`/skep/tlog/tile/${path}`)).status;
  const { body: hashes } = await node.succeed(`/skep/tlog/tile/0/000.p/${size}`);
  expect([hashes.length, hashes.toString('hex', 0, 32)]).toEqual([size * 32, (await node.status()).genesis]);
  const others = [
    '0/000',
    '0/000.p/200',
    '1/000.p/1',
    '0/0.p/1',
    '00/000.p/1',
    '0/x000/000.p/1',
    '0/000.p/0',
    '%65ntries/000.p/9',
  ];
  expect([await statusOf(`entries/000.p/${size}`), ...(await Promise.all(others.map(statusOf)))]).toEqual([
    200,
    ...others.map(() => 404),
  ]);
});
