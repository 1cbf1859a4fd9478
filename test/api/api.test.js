import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { DAY_AMOUNT, NodeProcess } from '../../harness/node.js';
import { digestOf, diskUse, hex, seededBytes, spanBytes } from '../support/data.js';

const UNKNOWN = 'ab'.repeat(32);
const MIB = 2 ** 20;
const content = seededBytes(1_300_000, 'file');

let node;
let batch;
let reference;
beforeAll(async () => {
  node = await NodeProcess.start();
  batch = await node.buyBatch();
  reference = await node.upload(batch, content);
});

describe('downloads', () => {
  test.each([
    ['bytes=0-0', 0, 1],
    ['bytes=4000-600000', 4000, 600_001],
    ['bytes=1299990-', 1_299_990, 1_300_000],
    ['bytes=-5', 1_299_995, 1_300_000],
    ['bytes=-9999999', 0, 1_300_000],
    ['bytes=1200000-9999999', 1_200_000, 1_300_000],
  ])('give the range %s', async (range, start, end) => {
    const { status, headers, body } = await node.call(`/bytes/${reference}`, { headers: { range } });
    expect([status, headers['content-range'], digestOf(body)]).toEqual([
      206,
      `bytes ${start}-${end - 1}/1300000`,
      digestOf(content.subarray(start, end)),
    ]);
  });

  test('take a reference in any spelling, also under /v1', async () => {
    const { body } = await node.call(`/v1/bytes/0x${reference.toUpperCase()}`);
    expect(digestOf(body)).toBe(digestOf(content));
  });

  test('answer HEAD as they answer GET', async () => {
    const empty = await node.upload(batch, '');
    const paths = [reference, empty, UNKNOWN, 'xyz'].flatMap((each) => [`/bytes/${each}`, `/chunks/${each}`]);
    for (const [path, range] of [
      ...paths.map((each) => [each]),
      [paths[0], 'bytes=5-9'],
      [paths[0], 'bytes=9999999-'],
    ]) {
      const headers = range ? { range } : {};
      const summary = ({ status, headers }) => [
        status,
        headers['content-length'],
        headers['content-type'],
        headers['content-range'],
      ];
      const head = await node.call(path, { method: 'HEAD', headers });
      expect([...summary(head), head.body.length], path).toEqual([
        ...summary(await node.call(path, { headers })),
        0,
      ]);
    }
  });
});

test('a body is bytes whatever its content type', async () => {
  for (const type of [
    'application/json',
    'application/x-www-form-urlencoded',
    'text/plain; charset=utf-16',
    'nonsense',
  ]) {
    expect(String(await node.download(await node.upload(batch, `{${type}`, { 'content-type': type })))).toBe(
      `{${type}`,
    );
  }
});

test('uploading a file again uses no slot and no more chunks', async () => {
  const usage = async () => [(await node.json(`/stamps/${batch}`)).usedChunks, (await node.status()).chunks];
  const before = await usage();
  expect([await node.upload(batch, content), ...(await usage())]).toEqual([reference, ...before]);
});

test('a chunk with the same address and fewer zeros does not shorten a stored file', async () => {
  const file = Buffer.concat([Buffer.from('kept'), Buffer.alloc(100)]);
  const stored = await node.upload(batch, file);
  const body = Buffer.concat([spanBytes(104), Buffer.from('kept')]);
  expect(
    await node.json('/chunks', { method: 'POST', body, headers: { 'swarm-postage-batch-id': batch } }),
  ).toEqual({ reference: stored });
  expect(await node.download(stored)).toEqual(file);
});

test("bad requests get Bee's error body with the cause", async () => {
  const post = (path, headers, body = 'data') => [path, { method: 'POST', body, headers }];
  const paid = (path, headers, body) => post(path, { 'swarm-postage-batch-id': batch, ...headers }, body);
  const chunk = Buffer.concat([spanBytes(1), Buffer.of(1)]);
  const { publicKey } = await node.json('/addresses');
  const history = (address) => ({ 'swarm-act-history-address': address });
  const read = (headers) => [
    `/bytes/${UNKNOWN}`,
    { headers: { 'swarm-act-publisher': publicKey, ...history(UNKNOWN), ...headers } },
  ];
  const patch = (headers, body) => [
    `/grantee/${UNKNOWN}${UNKNOWN}`,
    { method: 'PATCH', body, headers: { 'swarm-postage-batch-id': batch, ...headers } },
  ];
  const cases = [
    [['/bytes/xyz'], 400, 'Invalid reference "xyz": give 64 hexadecimal digits'],
    [[`/bytes/${'a'.repeat(500)}`], 400, 'Invalid reference'],
    [['/bytes/%ff'], 400, 'not a valid url'],
    [[`/bytes/${UNKNOWN}`], 404, 'was not found'],
    [[`/chunks/${UNKNOWN}`], 404, 'was not found'],
    [[`/bytes/${UNKNOWN}`, { headers: history(UNKNOWN) }], 404, 'also needs the header swarm-act-publisher'],
    [[`/bytes/${UNKNOWN}${UNKNOWN}`], 404, 'was not found'],
    [[`/bytes/${reference}`, { headers: { range: 'bytes=a-b' } }], 400, 'Invalid header range'],
    [[`/bytes/${reference}`, { headers: { range: 'bytes=1300000-' } }], 416, 'has 1300000 bytes'],
    [[`/bytes/${reference}`, { headers: { 'swarm-cache': 'maybe' } }], 400, 'Invalid header swarm-cache'],
    [post('/bytes', {}), 400, 'swarm-postage-batch-id is missing'],
    [post('/bytes', { 'swarm-postage-batch-id': 'abc' }), 400, 'Invalid batch id'],
    [post('/bytes', { 'swarm-postage-batch-id': UNKNOWN }, seededBytes(8 * MIB, 1)), 404, 'Batch not found'],
    [paid('/bytes', { 'swarm-deferred-upload': 'soon' }), 400, 'Invalid header swarm-deferred-upload'],
    [paid('/bytes', { 'swarm-encrypt': 'perhaps' }), 400, 'Invalid header swarm-encrypt'],
    [paid('/bytes', { 'swarm-redundancy-level': '5' }), 400, 'Invalid header swarm-redundancy-level'],
    [paid('/bytes', { 'content-encoding': 'gzip' }), 501, 'Compressed bodies'],
    [paid('/chunks', {}, 'short'), 400, 'an 8-byte span'],
    [paid('/chunks', {}, Buffer.alloc(4105)), 413, 'too large'],
    [paid('/chunks', {}, [Buffer.alloc(4000), Buffer.alloc(4000)]), 413, 'too large'],
    [post('/chunks', { 'swarm-postage-stamp': 'ab' }, chunk), 400, '226 hexadecimal digits'],
    [post('/chunks', { 'swarm-postage-stamp': batch + '00'.repeat(81) }, chunk), 400, 'Bucket mismatch'],
    [post(`/stamps/${DAY_AMOUNT}/16`), 400, 'Invalid depth 16'],
    [post(`/stamps/${DAY_AMOUNT}/x`), 400, 'Invalid depth'],
    [post('/stamps/1/20'), 400, `at least ${DAY_AMOUNT}`],
    [post('/stamps/1e9/20'), 400, 'decimal digits'],
    [post(`/stamps/${10n ** 30n}/20`), 400, 'Out of funds'],
    [post(`/stamps/${DAY_AMOUNT}/20?label=${'x'.repeat(257)}`), 400, 'at most 256 bytes'],
    [[`/stamps/${UNKNOWN}`], 404, 'Batch not found'],
    [['/skep/logs/a.%3E/entries'], 404, 'There is no log'],
    [['/skep/logs/stamps-99/entries'], 404, 'There is no log'],
    [['/skep/logs/ledger/entries?from=-1'], 400, 'Invalid query parameter from'],
    [post('/skep/commands', {}, '{'), 400, 'not JSON'],
    [
      post('/skep/commands', {}, '{"type":"Skep","nonce":0,"command":{"type":"Steal"}}'),
      400,
      'body.command.type must be one of',
    ],
    [post(`/stamps/${DAY_AMOUNT}/20`, { origin: 'http://example.test' }), 403, 'A web page from'],
    [['/nothing'], 404, 'There is no route'],
    [[`/bytes/${UNKNOWN}?a=b`, { method: 'DELETE' }], 405, 'That path takes GET, HEAD.'],
    [paid('/bytes', { 'swarm-act': 'maybe' }), 400, 'Invalid header swarm-act'],
    [paid('/bytes', history(UNKNOWN)), 400, 'protects nothing by itself'],
    [paid('/bytes', { 'swarm-act': 'true', ...history('ab') }), 400, 'Invalid history'],
    [paid('/bytes', { 'swarm-act': 'true', ...history(UNKNOWN) }), 404, `history ${UNKNOWN} was not found`],
    [paid('/bytes', { 'swarm-act': 'true', ...history(reference) }), 400, 'is no access history'],
    [
      post('/chunks', { 'swarm-act': 'true', 'swarm-postage-stamp': '00'.repeat(113) }, chunk),
      400,
      'cannot pay',
    ],
    [read({ 'swarm-act-publisher': `02${'00'.repeat(32)}` }), 400, 'Invalid key in swarm-act-publisher'],
    [read({ 'swarm-act-timestamp': '0' }), 400, 'Invalid timestamp'],
    [read({ 'swarm-act-timestamp': 'now' }), 400, 'Invalid timestamp'],
    [read({}), 404, `history ${UNKNOWN} was not found`],
    [post('/grantee', {}, '{}'), 400, 'swarm-postage-batch-id is missing'],
    [paid('/grantee', {}, '{'), 400, 'not JSON'],
    [paid('/grantee', {}, '{"grantees":"02"}'), 400, 'give an array of public keys'],
    [paid('/grantee', {}, '{"grantees":["02"]}'), 400, 'Invalid key in "grantees"'],
    [paid('/grantee', {}, Buffer.alloc(4 * MIB)), 413, 'at most 3 MiB'],
    [[`/grantee/${UNKNOWN}${UNKNOWN}`], 404, 'grantee list was not found'],
    [patch({}, '{}'), 400, 'swarm-act-history-address is missing'],
    [patch(history(UNKNOWN), '{"remove":[]}'), 400, 'unknown member "remove"'],
    [patch(history(UNKNOWN), '{}'), 404, 'was not found'],
    [paid('/pss/send/topic/zz'), 400, 'Invalid target "zz"'],
    [paid('/pss/send/topic/00000000'), 400, 'Invalid target'],
    [paid('/pss/send/topic/00,0000'), 400, 'the same length'],
    [paid('/pss/send/topic/00?recipient=02'), 400, 'Invalid recipient'],
    [paid('/pss/send/topic/00', {}, Buffer.alloc(4001)), 413, 'at most 4,000 bytes'],
    [paid('/pss/send/topic/00', { 'swarm-act': 'true' }), 501, 'Leave out swarm-act'],
    [post('/pss/send/topic/000000', { 'swarm-postage-batch-id': UNKNOWN }), 400, 'Batch not found'],
    [['/pss/subscribe/topic'], 400, 'is a WebSocket'],
  ];
  for (const [request, code, cause] of cases) {
    const { status, json } = await node.call(...request);
    expect({ status, ...json }, request[0]).toMatchObject({
      status: code,
      code,
      message: expect.stringContaining(cause),
    });
  }
  expect(node.child.stderr).toBe('');
});

test('OPTIONS without an origin, and a wrong method, name the methods that a path takes', async () => {
  const answers = [
    await node.call(`/v1/pins/${UNKNOWN}`, { method: 'OPTIONS' }),
    await node.call('/bytes', { method: 'PUT' }),
  ];
  expect(answers.map(({ status, headers }) => [status, headers.allow])).toEqual([
    [204, 'GET, HEAD, POST, DELETE, OPTIONS'],
    [405, 'POST'],
  ]);
});

test('the logs can be read, raw and decoded', async () => {
  const { logs, genesis } = await node.json('/skep/logs');
  expect(logs.map(({ name }) => name)).toEqual([
    'ledger',
    'stamps-0',
    'stamps-1',
    'stamps-2',
    'stamps-3',
    'messages-0',
    'messages-1',
    'messages-2',
    'messages-3',
    'vaults-0',
    'vaults-1',
    'vaults-2',
    'vaults-3',
    `node-${node.overlay}`,
  ]);
  const { entries, next } = await node.json('/skep/logs/ledger/entries?from=0&limit=3&decode=true');
  expect([entries[0].entry.hash, next]).toEqual([genesis, 3]);
  expect(entries.map(({ entry }) => entry.events[0].type)).toEqual([
    'ClusterFounded',
    'CommandApplied',
    'CommandApplied',
  ]);
});

describe('an upload that does not complete leaves no chunk and no disk space behind', () => {
  const footprint = async () => ({
    chunks: (await node.status()).chunks,
    disk: Math.round(diskUse(join(node.dataDir, 'chunks')) / MIB),
  });

  async function expectNoTrace(before) {
    await expect.poll(async () => (await footprint()).chunks).toBe(before.chunks);
    await expect.poll(async () => (await footprint()).disk).toBeLessThanOrEqual(before.disk + 1);
    expect(digestOf(await node.download(reference))).toBe(digestOf(content));
  }

  /** It begins with a stored file, whose chunks it must not take along. */
  async function startEndlessUpload(before, seed) {
    const body = new PassThrough();
    const outcome = node.tryUpload(batch, body).catch((error) => error);
    body.write(Buffer.concat([content.subarray(0, MIB), seededBytes(18 * MIB, seed)]));
    await expect.poll(async () => (await footprint()).chunks).toBeGreaterThan(before.chunks + 3800);
    return { body, outcome };
  }

  test('when the client hangs up', async () => {
    const before = await footprint();
    const { body, outcome } = await startEndlessUpload(before, 'hangs up');
    body.destroy(new Error('The client hung up.'));
    await outcome;
    await expectNoTrace(before);
  });

  test('when the node is killed', async () => {
    const before = await footprint();
    await startEndlessUpload(before, 'killed');
    await node.kill();
    await node.start();
    await expectNoTrace(before);
  });

  test('when a bucket fills, which is a 402 that names the bucket and the remedy', async () => {
    const before = await footprint();
    const small = await node.buyBatch(18);
    const { status, json } = await node.tryUpload(small, seededBytes(100 * MIB, 'too much'));
    expect([status, json.message]).toEqual([
      402,
      expect.stringMatching(/^Bucket full: bucket \d+ .* deeper than 18/),
    ]);
    const { usedChunks, remainingChunks } = await node.json(`/stamps/${small}`);
    expect(usedChunks).toBeGreaterThan(2048);
    expect(remainingChunks).toBeLessThan(usedChunks);
    await expectNoTrace(before);
    expect((await node.audit()).findings).toEqual([]);
  });
});

test.each([
  [{ 'min-free-disk': '4000TiB' }, 'The disk is full'],
  [{ 'reserve-capacity': 300 }, 'The reserve is full'],
])('a node with %j answers 507 and goes on serving', async (options, cause) => {
  const full = await NodeProcess.start();
  const paid = await full.buyBatch();
  const stored = await full.upload(paid, content.subarray(0, MIB));
  await full.stop();
  await full.start(options);
  const { status, json } = await full.tryUpload(paid, seededBytes(MIB, 'more'));
  expect([status, json.code, json.message]).toEqual([507, 507, expect.stringContaining(cause)]);
  expect([(await full.status()).chunks, digestOf(await full.download(stored))]).toEqual([
    259,
    digestOf(content.subarray(0, MIB)),
  ]);
  expect(diskUse(join(full.dataDir, 'chunks'))).toBeLessThan(1.2 * MIB);
});

test('with a token, all but the probes need it', async () => {
  const tokenFile = join(scratchFolder(), 'token');
  const token = hex(seededBytes(16, 'token'));
  writeFileSync(tokenFile, `${token}\n`);
  const guarded = await NodeProcess.start({ 'api-token-file': tokenFile });
  const statusOf = async (path, given) =>
    (await guarded.call(path, { headers: given ? { authorization: `Bearer ${given}` } : {} })).status;
  expect([
    await statusOf('/readiness'),
    await statusOf('/stamps'),
    await statusOf('/stamps', 'wrong'),
    await statusOf('/stamps', token),
  ]).toEqual([200, 401, 401, 200]);
  expect([
    (await guarded.skep('status')).code,
    (await guarded.skep('status', '--api-token-file', tokenFile)).code,
  ]).toEqual([1, 0]);
});
