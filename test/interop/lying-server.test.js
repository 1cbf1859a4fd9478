import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { call } from '../../harness/http.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { audit } from '../../src/audit/audit.ts';
import { digestOfManifest, logPage, manifest } from '../../src/audit/manifest.ts';
import { remoteSource } from '../../src/audit/remote-source.ts';
import { ApiClient } from '../../src/client/api-client.ts';
import { decode, decodeJson, encode } from '../../src/codec/codec.ts';
import { nodeEvent } from '../../src/events/localstore.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { chunkAnswers } from '../../src/formats/swarm/chunk-answers.ts';
import { headerOf, openEntry, sealEntry } from '../../src/log/entry.ts';
import { dice, seededBytes, unhex } from '../support/data.js';
import { scratchPath } from '../support/receipts.js';
import { flipByte } from '../support/streams.js';

const SMALL = { 'stamp-shards': 1, 'message-shards': 1 };
const keyOf = (node) =>
  new SigningKey(unhex(readFileSync(join(node.dataDir, 'keys', 'node.key'), 'utf8').trim()));
const routeOf = (url) => url.replace(/[?&]challenge=\w+/, '');
const isManifest = (url) => routeOf(url) === '/skep/logs';

/** `proxy.lie` gets each answer's URL and body, and returns another body, or null to fail the request. */
async function proxyBefore(node) {
  const proxy = { lie: (_, body) => body };
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    const { status, body } = await call(node.api + url, { method, headers, body: await buffer(request) });
    const told = await proxy.lie(url, body);
    response
      .writeHead(told === null ? 404 : status)
      .end(told ?? '{"reason":"not_found","message":"Dropped."}');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => server.close().closeAllConnections());
  proxy.api = `http://127.0.0.1:${server.address().port}`;
  /** An audit that is refused has not passed. Any other throw is a fault. */
  proxy.passes = (options) =>
    audit(
      remoteSource(new ApiClient([new URL(proxy.api)], undefined, AbortSignal.timeout(3000))),
      options,
    ).then(
      ({ ok }) => ok,
      (error) => (error.name === 'Refusal' ? false : Promise.reject(error)),
    );
  return proxy;
}

/** The answers of an honest audit, by route, to be played again later. */
async function record(proxy, options) {
  const answers = new Map();
  proxy.lie = (url, body) => answers.set(routeOf(url), body) && body;
  return { passed: await proxy.passes(options), answers };
}

/** The path of every field of a value. */
function pathsIn(value, path = []) {
  const isLeaf = value === null || typeof value !== 'object' || Buffer.isBuffer(value);
  return [
    path,
    ...(isLeaf ? [] : Object.keys(value).flatMap((name) => pathsIn(value[name], [...path, name]))),
  ];
}

function edited(value, random) {
  if (typeof value === 'number')
    return random.of([0, 1, Math.max(0, value - 1), value + 1, Math.floor(value / 2)]);
  if (typeof value === 'boolean') return !value;
  if (typeof value === 'string') return value.replace(/.$/, (last) => (last === '0' ? '1' : '0'));
  if (Buffer.isBuffer(value)) return value.length > 0 ? flipByte(value, random.below(value.length)) : value;
  return Array.isArray(value) ? value.toReversed() : null;
}

const CHANGES = {
  drop: (holder, name) =>
    Array.isArray(holder) ? holder.splice(Number(name), 1) : Object.assign(holder, { [name]: null }),
  truncate: (holder, name) => Object.assign(holder, { [name]: holder[name]?.slice?.(0, -1) ?? 0 }),
  replay: (holder, name, { earlier }) => Object.assign(holder, { [name]: earlier ?? null }),
  edit: (holder, name, { random }) => Object.assign(holder, { [name]: edited(holder[name], random) }),
};

function formOf(url) {
  const codec = url.includes('/entries') ? logPage : url.includes('/chunks/read') ? chunkAnswers : null;
  return codec
    ? { read: (body) => decode(codec, body, 'answer'), write: (value) => encode(codec, value) }
    : { read: JSON.parse, write: JSON.stringify };
}

const valueAt = (value, path) => path.reduce((inner, name) => inner?.[name], value);

/** Every lie about one field of one answer. Of a list's items, the first, the last and one more stand for all. */
function* liesAbout(answers, earlierAnswers, random) {
  for (const [route, honest] of answers) {
    const { read, write } = formOf(route);
    const earlier = earlierAnswers.get(route);
    const about = (change) => (url, body) => (routeOf(url) === route ? change(body) : body);
    yield [`${route} is dropped`, about(() => null)];
    yield [`${route} is truncated`, about((body) => body.subarray(0, random.below(body.length)))];
    yield [`${route} is replayed`, about((body) => earlier ?? body)];
    const value = read(honest);
    const items = Array.isArray(value) && [0, value.length - 1, random.below(value.length)].map(String);
    for (const path of pathsIn(value).filter(
      (each) => each.length > 0 && (!items || items.includes(each[0])),
    )) {
      for (const [how, change] of Object.entries(CHANGES)) {
        const lie = about((body) => {
          const told = read(body);
          try {
            change(valueAt(told, path.slice(0, -1)), path.at(-1), {
              random,
              earlier: earlier && valueAt(read(earlier), path),
            });
            return write(told);
          } catch {
            return null; // The changed value has no encoding.
          }
        });
        yield [`${route}: ${how} ${path.join('.')}`, lie];
      }
    }
  }
  yield ['everything is replayed', (url, body) => earlierAnswers.get(routeOf(url)) ?? body];
}

/** Tells a seeded share of all lies, and every one with SKEP_TEST_ALL_LIES. Returns those that got a pass. */
async function liesThatPass(proxy, options, earlierAnswers, seed) {
  const { passed, answers } = await record(proxy, options);
  expect(passed, 'The fault is real').toBe(false);
  const random = dice(seed);
  const all = [...liesAbout(answers, earlierAnswers, random)];
  expect(all.length).toBeGreaterThan(200);
  const passing = [];
  for (const [name, lie] of all.filter(
    ([name]) => process.env.SKEP_TEST_ALL_LIES || !name.includes(': ') || random.below(12) === 0,
  )) {
    proxy.lie = lie;
    if (await proxy.passes(options)) passing.push(name);
  }
  return passing;
}

/** A lie about the manifest. With a key, it is a member's, who signs it anew. */
function aboutManifest(change, key) {
  return (url, body) => {
    if (!isManifest(url)) return body;
    const json = JSON.parse(body);
    change(json);
    if (key)
      json.signature = `0x${key.sign(digestOfManifest(decodeJson(manifest, json, 'logs'))).toString('hex')}`;
    return JSON.stringify(json);
  };
}

const auditThrough = async ({ api }, ...flags) =>
  (await skep(['audit', '--api', api, '--json', ...flags])).json;

describe('a cluster that has lost a paid file with a removed member', () => {
  let node, proxy, before;
  beforeAll(async () => {
    const cluster = await Cluster.start(2, { ...SMALL, replicas: 1 });
    const [, lost] = cluster.nodes;
    [node] = cluster.nodes;
    proxy = await proxyBefore(node);
    const batch = await node.buyBatch();
    before = await record(proxy);
    await node.upload(batch, seededBytes(100_000, 'paid'));
    await lost.kill();
    await node.skep('member', 'remove', lost.overlay);
    await until(async () => (await node.status()).losses.withRemovedMembers > 0);
  });

  test('fails its audit whatever a proxy does to the answers', async () => {
    expect([before.passed, await liesThatPass(proxy, {}, before.answers, 'lost')]).toEqual([true, []]);
  });

  test('fails it when the time of the answer is moved back, also by the member itself', async () => {
    for (const key of [null, keyOf(node)]) {
      proxy.lie = aboutManifest(
        (json) => Object.assign(json, { takenAt: 0, ledgerSizeBefore: 0, settled: false }),
        key,
      );
      expect((await auditThrough(proxy)).findings).toContainEqual(
        expect.objectContaining({ problem: expect.stringContaining('no member holds it') }),
      );
    }
  });

  test('fails its export, and the audit of an export that its member has dated back', async () => {
    const folder = scratchPath('export');
    const { code, json } = await node.skep('export', folder, '--chunks', '--json');
    expect([code, json.chunksLost > 0]).toEqual([1, true]);
    const index = JSON.parse(readFileSync(join(folder, 'export.json'), 'utf8'));
    const datedBack = aboutManifest((told) => Object.assign(told, { takenAt: 0 }), keyOf(node));
    index.manifest = JSON.parse(datedBack('/skep/logs', JSON.stringify(index.manifest)));
    writeFileSync(join(folder, 'export.json'), JSON.stringify(index));
    expect((await skep(['audit', '--archive', folder])).stdout).toContain('no member holds it');
  });
});

describe('a member with a rotten chunk', () => {
  let node, proxy, before, address;
  beforeAll(async () => {
    node = await NodeProcess.start(SMALL);
    proxy = await proxyBefore(node);
    address = await node.upload(await node.buyBatch(), seededBytes(4096, 'rots'));
    before = await record(proxy, { bytes: true });
    const slots = join(node.dataDir, 'chunks', '000000.slots');
    writeFileSync(slots, flipByte(readFileSync(slots), 100), { flag: 'r+' });
  });

  test('fails the audit of its bytes whatever a proxy does to the answers', async () => {
    expect([before.passed, await liesThatPass(proxy, { bytes: true }, before.answers, 'rotten')]).toEqual([
      true,
      [],
    ]);
  });

  test('fails it with its claim left out, also by the member itself', async () => {
    for (const key of [null, keyOf(node)]) {
      proxy.lie = aboutManifest(({ logs }) => logs.map((log) => Object.assign(log, { claim: null })), key);
      expect((await auditThrough(proxy, '--bytes')).ok).toBe(false);
    }
  });

  test.each(['a stranger', 'the member itself'])(
    'is not excused by an eviction that %s signs',
    async (who) => {
      const log = `node-${node.overlay}`;
      await expect.poll(async () => (await node.status()).lost).toBe(1);
      const { entries, end } = await node.json(`/skep/logs/${log}/entries`);
      const last = openEntry(Buffer.from(entries.at(-1).bytes, 'base64'));
      const header = { ...headerOf(last), index: end, previous: last.hash };
      const key = who === 'a stranger' ? new SigningKey(seededBytes(32, 'stranger')) : keyOf(node);
      const { bytes } = sealEntry(
        header,
        [encode(nodeEvent, { type: 'ChunksEvicted', addresses: [unhex(address)] })],
        key,
      );
      const longer = aboutManifest(({ logs }) => logs.find(({ name }) => name === log).messages++, key);
      let manifests = 0;
      proxy.lie = (url, body) => {
        if (isManifest(url)) return manifests++ === 0 ? body : longer(url, body);
        const isTail = url.includes(`${log}/entries?from=${end}`);
        return isTail ? encode(logPage, [{ position: end, receivedAt: header.time, bytes }]) : body;
      };
      const { findings } = await auditThrough(proxy, '--bytes');
      expect(findings).toContainEqual(
        expect.objectContaining({ problem: expect.stringMatching(/damaged or gone|is invalid/) }),
      );
    },
  );
});

test('a pass says what it did not check, warns without a genesis hash, and an export cannot lose its chunks unnoticed', async () => {
  const node = await NodeProcess.start(SMALL);
  await node.upload(await node.buyBatch(), 'exported');
  const [full, bare] = [scratchPath('export'), scratchPath('export')];
  await node.skep('export', full, '--chunks');
  expect((await node.skep('export', bare)).stdout).toContain("none of the files' bytes");
  const { code, stdout, stderr } = await skep(['audit', '--archive', bare]);
  expect([code, stderr, stdout]).toEqual([
    0,
    expect.stringContaining('Without --genesis'),
    expect.stringMatching(/Not checked:.*no file can be restored/s),
  ]);

  const index = JSON.parse(readFileSync(join(full, 'export.json'), 'utf8'));
  writeFileSync(join(full, 'export.json'), JSON.stringify({ ...index, chunksThrough: null }));
  expect((await skep(['audit', '--archive', full])).stdout).toContain('they have been taken out');
});
