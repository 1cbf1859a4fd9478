import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { call } from '../../harness/http.js';
import { NodeProcess } from '../../harness/node.js';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { serializeChunkBody } from '../../src/formats/swarm/chunk.ts';
import { sealEnvelope, topicOf } from '../../src/formats/swarm/pss/envelope.ts';
import { SEARCHES_PER_SENDER_MAX } from '../../src/formats/swarm/pss/nonce-search.ts';
import { TOPICS_PER_KEY_MAX } from '../../src/node/content/post-office.ts';
import { beeTenant, uploadProtected } from '../support/access.js';
import { hex, seededBytes, spanBytes } from '../support/data.js';
import { openSocket } from '../support/messages.js';
import { ok, outcomeOf, post, vaultAt } from '../support/vaults.js';

const TOKEN = 'a-token-that-is-long-enough-for-a-node';
const PAGE = 'http://page.test';
const operator = { authorization: `Bearer ${TOKEN}` };
let node, batch, tenant;

beforeAll(async () => {
  const tokenFile = join(scratchFolder(), 'token');
  writeFileSync(tokenFile, TOKEN, { mode: 0o600 });
  node = await NodeProcess.start({
    'api-token-file': tokenFile,
    'api-public-reads': true,
    'cors-origins': PAGE,
    'block-time': '1s',
    'minimum-validity': 1,
    'cache-capacity': 0,
    'redundancy-level': 1,
  });
  node.token = TOKEN;
  [batch, tenant] = [await node.buyBatch(), await beeTenant(node, 'tenant')];
});

const paid = (path, body, headers, method = 'POST') =>
  node.call(path, { method, body, headers: { 'swarm-postage-batch-id': batch, ...headers } });
const asTenant = ({ headers, batch }) => ({ ...headers, 'swarm-postage-batch-id': batch });

test("with public reads, a request without a token cannot use the cluster's keys", async () => {
  const { reference, read, answer } = await uploadProtected(node, '/bzz?name=a', batch, 'secret', {
    origin: PAGE,
  });
  expect(answer.headers['access-control-expose-headers']).toBe('*');
  const { ref } = await ok(paid('/grantee', '{}'));
  const statusOf = async (path, headers) => (await call(node.api + path, { headers })).status;
  for (const path of [`/bytes/${reference}`, `/bzz/${reference}/`, `/chunks/${reference}`]) {
    const callers = [{}, { authorization: 'Bearer wrong' }, tenant.headers, operator];
    const statuses = await Promise.all(callers.map((caller) => statusOf(path, { ...read, ...caller })));
    expect(statuses, path).toEqual([401, 401, 404, 200]);
  }
  expect([
    await statusOf(`/grantee/${ref}`),
    await statusOf('/addresses'),
    await statusOf(`/bytes/${await node.upload(batch, 'public')}`, { 'swarm-act': 'true' }),
  ]).toEqual([401, 401, 200]);
  await expect(openSocket(node, '/pss/subscribe/topic')).rejects.toThrow('401');
});

test('a large coded file has ranges and conditions under access control', async () => {
  const content = seededBytes(1_000_000, 'coded');
  const { reference, read } = await uploadProtected(node, '/bytes', batch, content, {
    'swarm-encrypt': 'true',
  });
  const get = (headers) => node.call(`/bytes/${reference}`, { headers: { ...read, ...headers } });
  const whole = await get();
  expect([
    whole.body.equals(content),
    hex((await get({ range: 'bytes=500000-500009' })).body),
    (await get({ 'if-none-match': whole.headers.etag })).status,
  ]).toEqual([true, hex(content.subarray(500_000, 500_010)), 304]);
});

test('a pin keeps the history and the grantee list past their batch', async () => {
  const brief = await node.buyBatch(20, 24_000n * 6n);
  const pinned = { 'swarm-postage-batch-id': brief, 'swarm-pin': 'true' };
  const grantees = JSON.stringify({ grantees: [tenant.publicKey] });
  const kept = await ok(paid('/grantee', grantees, pinned));
  const { historyref } = await ok(paid('/grantee', grantees, { 'swarm-postage-batch-id': brief }));
  const uploads = [
    await uploadProtected(node, '/bytes', brief, 'kept', pinned),
    await uploadProtected(node, '/bytes', brief, 'kept', {
      ...pinned,
      'swarm-act-history-address': historyref,
    }),
  ];
  const lapsing = await uploadProtected(node, '/bytes', brief, 'lapses');
  const textOf = async ({ reference, read }) => {
    const { status, body } = await node.call(`/bytes/${reference}`, { headers: read });
    return status === 200 ? String(body) : status;
  };
  await expect.poll(() => textOf(lapsing), { interval: 1200 }).toBe(404);
  expect([...(await Promise.all(uploads.map(textOf))), await node.json(`/grantee/${kept.ref}`)]).toEqual([
    'kept',
    'kept',
    [tenant.publicKey],
  ]);
});

test('a chunk with its own stamp is protected, and a route that cannot protect refuses', async () => {
  const body = Buffer.concat([spanBytes(1), Buffer.of(7)]);
  const address = (await ok(paid('/chunks', body))).reference;
  const { index, timestamp, signature } = await ok(paid(`/envelope/${address}`));
  const stamp = { 'swarm-postage-stamp': batch + index + timestamp + signature };
  const { reference, read } = await uploadProtected(node, '/chunks', batch, body, stamp);
  expect(hex((await node.call(`/chunks/${reference}`, { headers: read })).body)).toBe(hex(body));

  const foreign = { ...asTenant(tenant), ...stamp, 'swarm-act': 'true' };
  expect(await outcomeOf(paid('/chunks', body, foreign))).toBe('batch_not_found');
  const vault = vaultAt(node, 'unprotected');
  await ok(vault.create());
  expect(await outcomeOf(vault.put('key', 'x', { 'swarm-act': 'true' }))).toBe('not_built');
  const headers = { ...operator, 'swarm-act': 'true' };
  await expect(openSocket(node, '/chunks/stream', { headers })).rejects.toThrow('501');
});

test("histories, lists and messages count towards a tenant's quota", async () => {
  const limited = await beeTenant(node, 'limited');
  const grantees = Array.from({ length: 300 }, (_, seed) =>
    hex(new SigningKey(seededBytes(32, seed)).compressedPublicKey),
  );
  const { ref, historyref } = await ok(paid('/grantee', JSON.stringify({ grantees }), asTenant(limited)));
  const { used } = await node.json('/skep/tenants/limited');
  await ok(post(node, '/skep/tenants/limited', { quota: used + 4096 }, 'PATCH'));
  const history = { ...asTenant(limited), 'swarm-act-history-address': historyref };
  expect([
    await outcomeOf(paid(`/grantee/${ref}`, '{}', history, 'PATCH')),
    await outcomeOf(paid('/bytes', 'x', { ...asTenant(limited), 'swarm-act': 'true' })),
    await outcomeOf(paid('/pss/send/topic/00', 'x', asTenant(limited))),
    await outcomeOf(paid('/pss/send/topic/00', 'x', asTenant(limited))),
  ]).toEqual(['quota_exceeded', 'quota_exceeded', 'ok', 'quota_exceeded']);
});

test("a tenant's long searches hold up nobody else, and end when their senders leave", async () => {
  const send = (headers) => outcomeOf(paid('/pss/send/topic/00', 'short', headers));
  const senders = Array.from({ length: SEARCHES_PER_SENDER_MAX + 4 }, () =>
    request(`${node.api}/pss/send/topic/abcdef`, { method: 'POST', headers: asTenant(tenant), agent: false })
      .on('error', () => {})
      .end('long'),
  );
  const statuses = [];
  for (const sender of senders) sender.on('response', ({ statusCode }) => statuses.push(statusCode));
  await expect.poll(() => statuses).toContain(429);
  expect(await send()).toBe('ok');
  for (const sender of senders) sender.destroy();
  await expect.poll(() => send(asTenant(tenant)), { timeout: 10_000 }).toBe('ok');
  expect(node.log).not.toContain('failed');
});

test("a key's topics are limited, the longest message arrives, and a revoked key's socket closes", async () => {
  const key = await ok(post(node, '/skep/access-keys', { tenant: 'tenant', readOnly: true }));
  const options = { headers: { authorization: `Bearer ${key.token}` } };
  const sockets = [];
  for (let number = 0; number < TOPICS_PER_KEY_MAX; number++)
    sockets.push(await openSocket(node, `/v1/pss/subscribe/topic-${number}`, options));
  await expect(openSocket(node, '/pss/subscribe/more', options)).rejects.toThrow('429');
  await openSocket(node, '/pss/subscribe/more', { headers: operator });

  const message = seededBytes(4000, 'longest');
  await ok(paid('/pss/send/topic-100/abcd', message));
  await expect.poll(() => sockets.flatMap(({ frames }) => frames.map(hex))).toEqual([hex(message)]);
  const closed = once(sockets[0].socket, 'close');
  await ok(node.call(`/skep/access-keys/${key.accessKeyId}`, { method: 'DELETE' }));
  expect((await closed)[0]).toBe(4401);
});

test('a subscriber that does not read is dropped, and the others miss nothing', async () => {
  const subscribe = () => openSocket(node, '/pss/subscribe/flood', { headers: operator });
  const [slow, brisk] = [await subscribe(), await subscribe()];
  slow.socket.pause();
  const stream = await openSocket(node, '/chunks/stream', {
    headers: { ...operator, 'swarm-postage-batch-id': batch },
  });
  const envelope = serializeChunkBody(sealEnvelope({ topic: topicOf('flood'), message: Buffer.alloc(4000) }));
  // It takes this many to fill the buffers of the system too.
  const count = 3000;
  for (let sent = 0; sent < count; sent++) stream.socket.send(envelope);
  await expect.poll(() => brisk.frames.length).toBe(count);
  const closed = once(slow.socket, 'close');
  slow.socket.resume();
  expect((await closed)[0]).toBe(4429);
});

test('all of that passes the audit, and a search does not keep the node from stopping', async () => {
  expect((await node.audit()).findings).toEqual([]);
  const headers = { ...operator, 'swarm-postage-batch-id': batch };
  const sender = request(`${node.api}/pss/send/topic/abcdef`, { method: 'POST', headers, agent: false });
  await once(sender.on('error', () => {}).end('long'), 'finish');
  await ok(paid('/pss/send/topic/00', 'short'));
  expect(await node.child.stop()).toBe(0);
});
