import { once } from 'node:events';
import { get } from 'node:http';
import {
  Bee,
  EthAddress,
  Identifier,
  MantarayNode,
  MerkleTree,
  PrivateKey,
  Stamper,
  Topic,
} from '@ethersphere/bee-js';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { Cluster, keyFile } from '../../harness/cluster.js';
import { DAY_AMOUNT } from '../../harness/node.js';
import { serializeChunkBody } from '../../src/formats/swarm/chunk.ts';
import { sealEnvelope, topicOf } from '../../src/formats/swarm/pss/envelope.ts';
import { beeTenant, uploadProtected } from '../support/access.js';
import { hex, seededBytes, spanBytes } from '../support/data.js';
import { clientOf, openSocket } from '../support/messages.js';
import { beeOpenApi } from '../support/openapi.js';
import { streamsOf } from '../support/streams.js';

// Everything is written through one node and read through another.

const signer = new PrivateKey(seededBytes(32, 'owner'));
const owner = signer.publicKey().address();
const openApi = beeOpenApi();
let cluster, nodes, writer, reader, batch, grantee;

beforeAll(async () => {
  cluster = await Cluster.start(3, {
    replicas: 2,
    'block-time': '1s',
    'minimum-validity': 1,
    'cache-capacity': 0,
  });
  ({ nodes } = cluster);
  [writer, reader] = nodes.map(({ api }) => new Bee(api));
  batch = await nodes[0].buyBatch();
  grantee = await beeTenant(nodes[1], 'grantee');
});

const textAt = async (reference, path) => (await reader.downloadFile(reference, path)).data.toUtf8();
const site = (files, options) =>
  writer.uploadFiles(
    batch,
    Object.entries(files).map(([path, text]) => new File([text], path)),
    options,
  );

test("a file has Bee's known reference, and is served with its name, type, ranges and conditions", async () => {
  // A known answer from bee-js's own tests.
  const { reference } = await writer.uploadFile(batch, '<h1>Hello, Swarm!</h1>', 'index.html', {
    contentType: 'text/html',
  });
  expect(String(reference)).toBe('233c03b449cf410692475fd2e6bde5fa940563bf583cde2833ee7f5b7d23dbe4');
  expect(await reader.downloadFile(reference)).toMatchObject({
    name: 'index.html',
    contentType: 'text/html',
  });

  const call = (headers, method, path = '/') =>
    nodes[2].call(`/bzz/${reference}${path}`, { headers, method });
  const [whole, head] = [await call(), await call({}, 'HEAD')];
  const { etag } = whole.headers;
  const times = { date: expect.any(String), 'last-modified': expect.stringMatching(/ GMT$/) };
  expect(head.headers).toEqual({ ...whole.headers, ...times });
  const answers = [
    await call({ 'if-none-match': `"x", W/${etag}` }),
    await call({ 'if-match': '"x"' }),
    await call({ range: 'bytes=4-8', 'if-range': etag }),
    await call({ range: 'bytes=4-8', 'if-range': '"x"' }),
    await call({}, 'GET', ''),
  ];
  expect([answers.map(({ status }) => status), String(answers[2].body), answers[4].headers.location]).toEqual(
    [[304, 412, 206, 200, 308], 'Hello', `./${reference}/`],
  );

  const odd = await writer.uploadFile(batch, 'x', 'a"; b\r\nc: 蜂.txt');
  expect((await nodes[1].call(`/bzz/${odd.reference}/`)).headers['content-disposition']).toContain(
    "filename*=UTF-8''a%22%3B%20b%0D%0Ac%3A%20%E8%9C%82.txt",
  );
});

test('a collection has its index and error documents, and bee-js parses and extends it', async () => {
  const long = `${'folder/'.repeat(16)}${'n'.repeat(60)}.css`;
  const files = {
    'index.html': 'home',
    '404.html': 'lost',
    'docs/index.html': 'docs',
    'a b/é🐝.txt': 'odd',
    empty: '',
    [long]: 'long',
    [`${'x'.repeat(120)}.js`]: 'longer',
  };
  const { reference } = await site(files, { indexDocument: 'index.html', errorDocument: '404.html' });
  for (const [path, text] of Object.entries({
    ...files,
    '': 'home',
    docs: 'docs',
    'docs/': 'docs',
    'no/such': 'lost',
  }))
    expect(await textAt(reference, path), path).toBe(text);
  expect((await reader.downloadFile(reference, long)).contentType).toBe('text/css; charset=utf-8');

  const manifest = await MantarayNode.unmarshal(reader, reference);
  await manifest.loadRecursively(reader);
  expect([Object.keys(manifest.collectAndMap()).sort(), manifest.getDocsMetadata()]).toEqual([
    Object.keys(files).sort(),
    { indexDocument: 'index.html', errorDocument: '404.html' },
  ]);
  manifest.addFork('added.txt', (await writer.uploadData(batch, 'added')).reference, {
    'Content-Type': 'text/plain\r\nx: y',
  });
  const extended = await manifest.saveRecursively(writer, batch);
  expect([await textAt(extended.reference, 'added.txt'), await textAt(extended.reference, 'docs/')]).toEqual([
    'added',
    'docs',
  ]);

  const form = new FormData();
  form.append('file', new File(['from a form'], 'in/é.txt', { type: 'text/x-note' }));
  const posted = await (
    await fetch(`${nodes[0].api}/bzz`, {
      method: 'POST',
      body: form,
      headers: { 'swarm-postage-batch-id': batch },
    })
  ).json();
  expect(await reader.downloadFile(posted.reference, 'in/é.txt')).toMatchObject({
    name: 'é.txt',
    contentType: 'text/x-note',
  });
  await expect(reader.downloadFile(posted.reference, 'other')).rejects.toMatchObject({ status: 404 });
});

test('the last write to a single-owner address stands on every node, whoever stamped it', async () => {
  const known = new Bee(nodes[0].api).calculateSingleOwnerChunkAddress(
    new Identifier('00'.repeat(32)),
    new EthAddress('8d3766440f0d7b949a5e32995d09619a7f86e632'),
  );
  expect(
    (await nodes[1].call(`/soc/8d3766440f0d7b949a5e32995d09619a7f86e632/${'00'.repeat(32)}`)).json.message,
  ).toContain('9d453ebb73b2fedaaf44ceddcf7a0aa37f3e3d6453fea5841c31f0ea6d61dc85');
  expect(String(known)).toBe('9d453ebb73b2fedaaf44ceddcf7a0aa37f3e3d6453fea5841c31f0ea6d61dc85');

  const identifier = Identifier.fromString('twice');
  const address = writer.calculateSingleOwnerChunkAddress(identifier, owner);
  const tenant = seededBytes(32, 'tenant');
  await clientOf(nodes[0]).token.transfer(String(new PrivateKey(tenant).publicKey().address()), 10n ** 20n);
  const {
    json: { batchID },
  } = await nodes[0].skep(
    'batch',
    'buy',
    '--depth',
    '20',
    '--amount',
    String(DAY_AMOUNT),
    '--key-file',
    keyFile(tenant),
    '--json',
  );
  const ownStamp = Stamper.fromBlank(tenant, batchID, 20).stamp({ hash: () => address.toUint8Array() });
  const readEverywhere = () =>
    Promise.all(
      nodes.map(async ({ api }) =>
        (await new Bee(api).makeSOCReader(owner).download(identifier)).payload.toUtf8(),
      ),
    );
  for (const [number, stamp] of [batch, await writer.createEnvelope(batch, address), ownStamp].entries()) {
    const payload = `payload ${number}`;
    const soc = writer.makeContentAddressedChunk(Buffer.from(payload)).toSingleOwnerChunk(identifier, signer);
    await new Bee(nodes[number].api)
      .makeSOCWriter(signer)
      .upload(stamp, identifier, soc.payload.toUint8Array());
    expect(await readEverywhere()).toEqual([payload, payload, payload]);
  }
  await expect(
    writer.makeSOCWriter(signer).upload(ownStamp, identifier, Buffer.from('unpaid')),
  ).rejects.toMatchObject({ status: 400 });
  const forged = await nodes[0].call(`/soc/${owner}/${identifier}?sig=${signer.sign('other')}`, {
    method: 'POST',
    body: Buffer.concat([spanBytes(1), Buffer.of(1)]),
    headers: { 'swarm-postage-batch-id': batch },
  });
  expect([forged.status, String((await nodes[1].call(`/soc/${owner}/${identifier}`)).body)]).toEqual([
    401,
    'payload 2',
  ]);
});

test('a feed gives its latest update, and its manifest the latest site', async () => {
  const [topic, other] = [Topic.fromString('site'), Topic.fromString('payloads')];
  const manifest = await writer.createFeedManifest(batch, topic, owner);
  await expect(reader.downloadFile(manifest)).rejects.toMatchObject({ status: 404 });
  for (const text of ['first', 'second']) {
    const { reference } = await site({ 'index.html': text }, { indexDocument: 'index.html' });
    await writer.makeFeedWriter(topic, signer).uploadReference(batch, reference);
    expect([
      await textAt(manifest),
      String((await reader.makeFeedReader(topic, owner).downloadReference()).reference),
    ]).toEqual([text, String(reference)]);
  }
  const feed = writer.makeFeedWriter(other, signer);
  await Promise.all(
    Array.from({ length: 20 }, (_, index) => feed.uploadPayload(batch, `update ${index}`, { index })),
  );
  await feed.uploadPayload(batch, seededBytes(10_000, 'large'));
  const latest = await reader.makeFeedReader(other, owner).downloadPayload();
  expect([latest.feedIndex.toBigInt(), latest.payload.toHex()]).toEqual([
    20n,
    hex(seededBytes(10_000, 'large')),
  ]);
  expect(await reader.isFeedRetrievable(owner, other)).toBe(true);
});

test('GSOC messages reach a subscriber on another node', async () => {
  const identifier = Identifier.fromString('inbox');
  const received = [];
  const subscription = reader.gsocSubscribe(owner, identifier, {
    onMessage: (message) => received.push(message.toUtf8()),
    onError() {},
    onClose() {},
  });
  onCleanup(() => subscription.cancel());
  await expect
    .poll(() => writer.gsocSend(batch, signer, identifier, 'hello').then(() => received.length))
    .toBeGreaterThan(0);
  for (const text of ['one', 'two', 'two']) await writer.gsocSend(batch, signer, identifier, text);
  await expect.poll(() => received.filter((text) => text !== 'hello')).toEqual(['one', 'two', 'two']);
});

test('pins outlive their batch, and unpinning one file leaves whole another that shares its chunks', async () => {
  const brief = await nodes[0].buyBatch(20, 24_000n * 6n);
  const shared = seededBytes(40_960, 'shared');
  const [kept, dropped] = ['kept', 'dropped'].map((end) => Buffer.concat([shared, Buffer.from(end)]));
  const first = (await writer.uploadFile(brief, kept, 'kept.bin', { pin: true })).reference;
  const [second, unpinned] = [
    await nodes[0].upload(brief, dropped),
    await nodes[0].upload(brief, 'never pinned'),
  ];
  const pin = async (node, method) => (await node.call(`/pins/${second}`, { method })).status;
  expect([
    await pin(nodes[1], 'POST'),
    await pin(nodes[2], 'POST'),
    (await reader.getAllPins()).map(String),
  ]).toEqual([201, 200, [String(first), second].sort()]);

  const isGone = async (reference) =>
    (await nodes[1].call(`/chunks/${reference}`, { headers: { 'swarm-cache': 'false' } })).status === 404;
  await expect.poll(() => isGone(unpinned), { interval: 1200 }).toBe(true);
  expect(await reader.isReferenceRetrievable(second)).toBe(true);
  expect([await pin(nodes[0], 'DELETE'), await pin(nodes[1], 'DELETE'), await pin(nodes[2], 'GET')]).toEqual([
    200, 200, 404,
  ]);
  await expect.poll(() => isGone(second), { interval: 1200 }).toBe(true);

  expect([
    (await reader.downloadFile(first)).data.toHex(),
    await reader.isReferenceRetrievable(second),
  ]).toEqual([hex(kept), false]);
  expect(await nodes[2].json('/pins/check')).toEqual({
    reference: String(first),
    total: 15,
    missing: 0,
    invalid: 0,
  });
  await reader.reuploadPinnedData(batch, first);
  await writer.unpin(first);
  expect(await reader.isReferenceRetrievable(first)).toBe(true);
});

test("a tag's progress is true, and comes to an end", async () => {
  const { uid } = await writer.createTag();
  await writer.uploadData(batch, Buffer.concat([Buffer.alloc(3 * 4096, 7), seededBytes(4096, 'tag')]), {
    tag: uid,
    deferred: false,
  });
  expect(await reader.retrieveTag(uid)).toMatchObject({ split: 5, seen: 2, stored: 3, sent: 3, synced: 3 });

  // Without this replica, a deferred upload cannot leave the push index.
  const shardServer = async () =>
    (await Promise.race([nodes[0].call('/tags'), once(AbortSignal.timeout(500), 'abort').then(() => null)]))
      ?.status === 200;
  nodes[2].child.signal('SIGSTOP');
  onCleanup(() => nodes[2].child.signal('SIGCONT'));
  await expect
    .poll(async () => (await nodes[0].json('/peers')).peers.length === 1 && shardServer())
    .toBe(true);
  const { tagUid, reference } = await writer.uploadData(batch, seededBytes(400_000, 'deferred'), {
    deferred: true,
  });
  const waiting = await reader.retrieveTag(tagUid);
  expect([waiting.split, waiting.synced < 99, waiting.address]).toEqual([99, true, String(reference)]);
  nodes[2].child.signal('SIGCONT');
  await expect.poll(async () => (await reader.retrieveTag(tagUid)).synced).toBe(99);

  await reader.deleteTag(uid);
  await writer.deleteTag(uid);
  expect((await writer.getAllTags()).map((tag) => tag.uid)).toEqual([tagUid]);
  await expect(writer.uploadData(batch, 'x', { tag: uid })).rejects.toMatchObject({ status: 404 });
  await cluster.settled();
});

test('chunks stream in over a WebSocket, with a batch or with their stamps', async () => {
  const chunks = await Promise.all(
    [1, 2, 3].map((seed) => MerkleTree.root(seededBytes(4096, `streamed ${seed}`))),
  );
  const plain = await openSocket(nodes[0], '/chunks/stream', {
    headers: { 'swarm-postage-batch-id': batch },
  });
  for (const frame of [chunks[0].build(), chunks[1].build(), Buffer.of(1)]) plain.socket.send(frame);
  const [code, why] = await once(plain.socket, 'close');
  expect([plain.frames.map(hex), code, String(why)]).toEqual([
    ['00', '00'],
    4400,
    expect.stringContaining('invalid_chunk'),
  ]);

  const stamped = await openSocket(nodes[0], '/chunks/stream');
  const { index, timestamp, signature } = await writer.createEnvelope(batch, chunks[2].hash());
  stamped.socket.send(
    Buffer.concat([Buffer.from(batch, 'hex'), index, timestamp, signature, chunks[2].build()]),
  );
  await expect.poll(() => stamped.frames.length).toBe(1);
  for (const chunk of chunks) expect(hex(await reader.downloadChunk(chunk.hash()))).toBe(hex(chunk.build()));
});

test('encrypted bytes, files and folders come back, and no key reaches a log, a pin or a receipt', async () => {
  const content = seededBytes(65 * 4096 + 5, 'secret');
  const data = await writer.uploadData(batch, content, { encrypt: true, pin: true, deferred: true });
  const folder = await site(
    { 'index.html': 'hidden', 'a/b': 'deeper' },
    { encrypt: true, pin: true, indexDocument: 'index.html' },
  );
  expect([
    (await reader.downloadData(data.reference)).toHex(),
    await textAt(folder.reference),
    await textAt(folder.reference, 'a/b'),
  ]).toEqual([hex(content), 'hidden', 'deeper']);
  const [address, key] = [String(data.reference).slice(0, 64), String(data.reference).slice(64)];
  expect([
    (await nodes[1].call(`/bytes/${address}`)).status,
    (await nodes[1].call(`/bytes/${address}${'00'.repeat(32)}`)).status,
    key.length,
  ]).toEqual([400, 400, 64]);
  expect(await nodes[1].json(`/pins/check?ref=${address}`)).toMatchObject({ total: 69, missing: 0 });

  const streams = await streamsOf(cluster.nats.url);
  const logs = (
    await Promise.all((await nodes[0].json('/skep/logs')).logs.map(({ name }) => streams.read(name)))
  )
    .flat()
    .map(hex)
    .join();
  const told =
    logs +
    JSON.stringify([
      await nodes[0].json('/pins'),
      await nodes[0].json('/tags'),
      await nodes[0].json(`/skep/receipts/${data.reference}`),
    ]) +
    cluster.logs();
  expect([
    told.includes(address),
    told.includes(key),
    told.includes(String(folder.reference).slice(64)),
  ]).toEqual([true, false, false]);
});

test('a type is guessed where none was given, and an untidy path leads to the clean one', async () => {
  const page = '<!doctype html><p>added';
  const headers = { 'swarm-postage-batch-id': batch };
  const untyped = await nodes[0].json('/bzz?name=page', { method: 'POST', headers, body: ['<ht', 'ml> x'] });
  const manifest = new MantarayNode();
  const { reference: content } = await writer.uploadData(batch, page);
  for (const path of ['a/added', 'odd//path']) manifest.addFork(path, content);
  const { reference } = await manifest.saveRecursively(writer, batch);
  const typeAt = async (path) => (await nodes[1].call(`/bzz/${path}`)).headers['content-type'];
  expect(
    await Promise.all(
      [`${untyped.reference}/`, `${reference}/a/added`, `${reference}/odd//path`].map(typeAt),
    ),
  ).toEqual(Array(3).fill('text/html; charset=utf-8'));

  const { hostname, port } = new URL(nodes[1].api);
  const cleaned = {
    '//a/added?x=1': '/a/added?x=1',
    '/./a///added': '/a/added',
    '/a//./added': '/a/added',
    '/a/.': '/a/',
    '//': '/',
  };
  for (const [untidy, clean] of Object.entries(cleaned)) {
    // A URL would lose its dots before they were sent.
    const [answer] = await once(get({ hostname, port, path: `/v1/bzz/${reference}${untidy}` }), 'response');
    const base = `${nodes[1].api}/proxy/v1/bzz/${reference}`;
    const sent = base + untidy.replace(/\.$/, 'dot');
    expect([answer.resume().statusCode, new URL(answer.headers.location, sent).href], untidy).toEqual([
      301,
      base + clean,
    ]);
  }
});

test('bee-js uploads under access control, and adds and revokes a grantee', async () => {
  const [{ publicKey }, other] = [await writer.getNodeAddresses(), await reader.getNodeAddresses()];
  expect(String(other.publicKey)).toBe(String(publicKey));
  const read = (bee, { reference }, actHistoryAddress, actTimestamp) =>
    bee.downloadData(reference, { actPublisher: publicKey, actHistoryAddress, actTimestamp }).then(
      (data) => data.toUtf8(),
      ({ status }) => status,
    );
  const first = await writer.uploadData(batch, 'first', { act: true });
  const alone = first.historyAddress.getOrThrow();
  expect([await read(reader, first, alone), await read(grantee.bee, first, alone)]).toEqual(['first', 404]);
  await expect(reader.downloadData(first.reference)).rejects.toMatchObject({ status: 404 });

  const outsider = signer.publicKey();
  const created = await writer.createGrantees(batch, [outsider]);
  const added = await reader.patchGrantees(batch, created.ref, created.historyref, {
    add: [grantee.publicKey],
  });
  const listed = async ({ ref }) =>
    (await writer.getGrantees(ref)).grantees.map((key) => key.toCompressedHex());
  expect(await listed(added)).toEqual([outsider.toCompressedHex(), grantee.publicKey]);
  await expect(grantee.bee.getGrantees(added.ref)).rejects.toMatchObject({ status: 404 });
  const shared = await writer.uploadData(batch, 'shared', {
    actHistoryAddress: added.historyref,
    encrypt: true,
  });
  expect(await read(grantee.bee, shared, added.historyref)).toBe('shared');

  const revoked = await writer.patchGrantees(batch, added.ref, added.historyref, {
    revoke: [grantee.publicKey],
  });
  const later = await writer.uploadData(batch, 'later', { actHistoryAddress: revoked.historyref });
  expect([
    await listed(revoked),
    await read(reader, later, revoked.historyref),
    await read(reader, shared, revoked.historyref),
    await read(grantee.bee, later, revoked.historyref),
    await read(grantee.bee, later, added.historyref),
    await read(grantee.bee, shared, revoked.historyref),
    await read(reader, later, revoked.historyref, 1),
  ]).toEqual([[outsider.toCompressedHex()], 'later', 'shared', 404, 404, 404, 'later']);

  // A tenant publishes under its own key, so the operator needs a grant too.
  const theirs = await grantee.bee.uploadFile(grantee.batch, 'theirs', 'theirs.txt', { act: true });
  const options = { actPublisher: grantee.publicKey, actHistoryAddress: theirs.historyAddress.getOrThrow() };
  expect((await grantee.bee.downloadFile(theirs.reference, '', options)).data.toUtf8()).toBe('theirs');
  await expect(writer.downloadFile(theirs.reference, '', options)).rejects.toMatchObject({ status: 404 });
});

test('every upload route enciphers its reference, and no answer or tag names the deciphered one', async () => {
  const identifier = Identifier.fromString('protected');
  const soc = writer.makeContentAddressedChunk(Buffer.from('sealed')).toSingleOwnerChunk(identifier, signer);
  const chunk = Buffer.from(soc.data.subarray(97));
  const topic = Topic.fromString('protected');
  const { reference: fed } = await site({ 'index.html': 'fed' }, { indexDocument: 'index.html' });
  await writer.makeFeedWriter(topic, signer).uploadReference(batch, fed);
  const { uid } = await writer.createTag();
  const cases = [
    ['/bytes', 'bytes', '/bytes/*', 'bytes'],
    ['/bzz?name=a.txt', 'file', '/bzz/*/', 'file'],
    ['/chunks', chunk, '/chunks/*', chunk],
    [`/soc/${owner}/${identifier}?sig=${soc.signature}`, chunk, '/chunks/*', soc.data],
    [`/feeds/${owner}/${topic}`, undefined, '/bzz/*/', 'fed'],
  ];
  for (const [path, body, pattern, expected] of cases) {
    const paid = { method: 'POST', body, headers: { 'swarm-postage-batch-id': batch } };
    const plain = (await nodes[0].json(path, paid)).reference;
    const { answer, reference, read } = await uploadProtected(nodes[0], path, batch, body, {
      'swarm-tag': uid,
    });
    const call = (at, options) => nodes[1].call(at.replace('*', reference), { headers: read, ...options });
    const [whole, head] = [await call(pattern), await call(pattern, { method: 'HEAD' })];
    expect([answer.status, hex(whole.body), head.status, whole.headers['cache-control']], path).toEqual([
      201,
      hex(Buffer.from(expected)),
      200,
      'private, no-cache',
    ]);
    const others = [
      await call('/bzz/*'),
      await call('/bzz/*/missing'),
      await call('/bytes/*', { headers: { ...read, 'if-match': '"x"' } }),
      await nodes[1].call(`/tags/${uid}`),
    ];
    const told = [answer, whole, ...others].map(({ headers, json }) => JSON.stringify([headers, json]));
    expect(told.join(), path).not.toContain(plain);
  }
  await writer.deleteTag(uid);
});

test('PSS messages reach the subscribers on another node whose key or topic they are for', async () => {
  const topic = Topic.fromString('letters');
  const received = [];
  const subscription = reader.pssSubscribe(topic, {
    onMessage: (message) => received.push(message.toUtf8()),
    onError() {},
    onClose() {},
  });
  onCleanup(() => subscription.cancel());
  const theirs = await openSocket(nodes[2], `/pss/subscribe/${topic}`, { headers: grantee.headers });
  const unrelated = await openSocket(nodes[1], '/pss/subscribe/unrelated');
  const heard = () => [received, theirs.frames.map(String), unrelated.frames];
  await expect
    .poll(() =>
      writer.pssSend(batch, topic, '00', 'hello').then(() => received.length * theirs.frames.length),
    )
    .toBeGreaterThan(0);

  const { pssPublicKey } = await nodes[0].json('/addresses');
  const paid = { 'swarm-postage-batch-id': batch };
  for (const [recipient, body] of [
    [pssPublicKey, 'to the cluster'],
    [grantee.pssPublicKey, 'to the tenant'],
  ]) {
    const url = `${nodes[0].api}/pss/send/${topic}/ab,cd?recipient=${recipient}`;
    expect((await fetch(url, { method: 'POST', body, headers: paid })).status).toBe(201);
  }
  const envelope = (text) =>
    serializeChunkBody(sealEnvelope({ topic: topicOf(String(topic)), message: Buffer.from(text) }));
  await writer.uploadChunk(batch, envelope('uploaded'));
  const stream = await openSocket(nodes[0], '/chunks/stream', { headers: paid });
  stream.socket.send(envelope('streamed'));
  await expect
    .poll(() => heard().map((texts) => texts.filter((text) => text !== 'hello')))
    .toEqual([['to the cluster', 'uploaded', 'streamed'], ['to the tenant', 'uploaded', 'streamed'], []]);

  // bee-js turns the key into a plain object before it prints it.
  await expect(writer.pssSend(batch, topic, '00', 'lost', pssPublicKey)).rejects.toMatchObject({
    status: 400,
    responseBody: { message: expect.stringContaining('bee-js 12.3.1') },
  });
});

test('bee-js reads what the node is, and hears which features are not built', async () => {
  expect([
    await reader.isSupportedApiVersion(),
    (await reader.getNodeInfo()).beeMode,
    (await reader.getStatus()).connectedPeers,
  ]).toEqual([true, 'full', 2]);
  const attempts = {
    ENS: () => reader.downloadFile('site.eth'),
  };
  for (const [feature, attempt] of Object.entries(attempts)) {
    const { status, responseBody } = await attempt().catch((error) => error);
    expect([status, responseBody.message ?? String(Buffer.from(responseBody))], feature).toEqual([
      501,
      expect.stringContaining(feature),
    ]);
  }
  await nodes[1].json(`/loggers/${btoa('.*')}/warning`, { method: 'PUT' });
  expect((await nodes[1].json('/loggers')).loggers).toMatchObject([{ verbosity: 'warning' }]);
});

test.runIf(openApi)("every route in Bee's description answers as described, or with 501", async () => {
  const [node, headers] = [nodes[1], { 'swarm-postage-batch-id': batch }];
  const reference = String(
    (await writer.uploadFile(batch, 'described', 'described.txt', { pin: true })).reference,
  );
  const soc = writer
    .makeContentAddressedChunk(Buffer.from('x'))
    .toSingleOwnerChunk(Identifier.fromString('described'), signer);
  await writer.makeFeedWriter(Topic.fromString('described'), signer).uploadPayload(batch, 'x');
  const { batchID, txHash } = await node.json(`/stamps/${DAY_AMOUNT}/20`, { method: 'POST' });
  const values = {
    address: reference,
    reference,
    path: 'described.txt',
    owner,
    topic: Topic.fromString('described'),
    peer: nodes[0].overlay,
    batch_id: batchID,
    amount: DAY_AMOUNT,
    depth: 21,
    hash: txHash,
    exp: btoa('ske'),
    verbosity: 'info',
    targets: '00',
  };
  const bodies = {
    'POST /bytes': 'x',
    'POST /bzz': 'x',
    'POST /chunks': Buffer.from(soc.data.subarray(97)),
    'POST /soc/{owner}/{id}': Buffer.from(soc.data.subarray(97)),
    'PATCH /stamps/{batch_id}': '{"label":"x"}',
    'POST /grantee': JSON.stringify({ grantees: [grantee.publicKey] }),
    'PATCH /grantee/{address}': JSON.stringify({ revoke: [grantee.publicKey] }),
  };
  const granted = await writer.createGrantees(batch, [grantee.publicKey]);
  const history = { 'swarm-act-history-address': String(granted.historyref) };
  const problems = [];
  const isSocket = (path) => /^\/chunks\/stream|\/subscribe\//.test(path);
  // These need debts, cheques or stakes. The tests of SWAP and of the game in test/interop have those.
  const needsIncentives = (path) =>
    /^\/(chequebook\/(cashout|cheque\/|deposit|withdraw)|wallet\/withdraw|stake\/|stake$|rchash)/.test(path);
  for (const [method, path] of openApi.routes.filter(
    ([, each]) => !isSocket(each) && !needsIncentives(each),
  )) {
    const own = path.startsWith('/tags')
      ? { id: (await writer.createTag()).uid }
      : path.startsWith('/pingpong')
        ? { address: nodes[0].overlay }
        : { id: soc.identifier };
    const isGrantee = path.startsWith('/grantee');
    if (isGrantee) own.address = granted.ref;
    if (path.startsWith('/pins')) await writer.pin(reference);
    const url =
      path.replace(/{(.+?)}/g, (_, name) => own[name] ?? values[name] ?? 'x') +
      (path === '/bzz/{address}'
        ? '/'
        : path.startsWith('/soc')
          ? `?sig=${soc.signature}`
          : path === '/pins/check'
            ? `?ref=${reference}`
            : '');
    const response = await node.call(url, {
      method,
      headers: { ...headers, ...(isGrantee && history) },
      body: bodies[`${method} ${path}`],
    });
    if (response.status === 501) continue;
    problems.push(
      ...[
        ...(response.status < 300 ? [] : [String(response.body)]),
        ...openApi.problemsOf(method, path, response),
      ].map((problem) => `${method} ${path}: ${problem}`),
    );
  }
  // The description is wrong about these. It has an encrypted history, where Bee's is plain, and a bare string
  // for a pin, where Bee answers with an object.
  expect([...new Set(problems.map((problem) => problem.split(': ')[0]))], problems.join('\n')).toEqual([
    'POST /grantee',
    'PATCH /grantee/{address}',
    'GET /pins/{reference}',
  ]);
});

test('all of that passes the audit', async () => {
  await cluster.settled();
  expect((await nodes[2].skep('audit', '--bytes', '--json')).json.findings).toEqual([]);
});
