import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { NodeProcess } from '../../harness/node.js';

const UNKNOWN = 'ab'.repeat(32);
const SOCKET_ROUTES = [
  '/chunks/stream',
  '/gsoc/subscribe/:address',
  '/pss/subscribe/:topic',
  '/skep/messages',
];
const H2C = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAMAAABk' };

let [node, batch] = [];

beforeAll(async () => {
  node = await NodeProcess.start();
  batch = await node.buyBatch();
});

/** Resolves with the status of a WebSocket's handshake, and the reason if it was refused. */
function handshake(path, headers) {
  const socket = new WebSocket(node.api + path, { headers });
  return new Promise((resolve, reject) => {
    socket.on('error', reject).on('open', () => resolve({ status: 101 }));
    socket.on('unexpected-response', async (_, response) => {
      const { statusCode: status } = response;
      resolve({ status, reason: status >= 400 ? (await json(response)).reason : undefined });
    });
  }).finally(() => socket.terminate());
}

/** Taken from the source, so that later routes are covered too. */
function getRoutes() {
  const files = readdirSync('src/api', { recursive: true }).filter((name) => name.endsWith('.ts'));
  const source = files.map((name) => readFileSync(join('src/api', name), 'utf8')).join('\n');
  return [...source.matchAll(/'GET (\/[^']*)'/g)].map(([, path]) => path);
}

test('a route without a socket answers a handshake as it answers any GET', async () => {
  const routes = getRoutes().filter((route) => !SOCKET_ROUTES.includes(route));
  expect(routes.length).toBeGreaterThan(50);
  for (const route of [...routes, '/health', '/v1/stake', '/no/such/route']) {
    const path = route.replace(/:\w+|\*/g, UNKNOWN);
    const { status, json: body } = await node.call(path);
    expect(await handshake(path), route).toEqual({ status, reason: status >= 400 ? body.reason : undefined });
  }
});

test('a route with a socket refuses before the upgrade', async () => {
  const paidBy = (id) => ({ 'swarm-postage-batch-id': id });
  expect([
    await handshake('/gsoc/subscribe/xyz'),
    await handshake('/skep/messages?stream=nowhere'),
    await handshake('/chunks/stream', paidBy('xyz')),
    await handshake('/chunks/stream', paidBy(UNKNOWN)),
  ]).toEqual([
    { status: 400, reason: 'malformed' },
    { status: 404, reason: 'stream_not_found' },
    { status: 400, reason: 'malformed' },
    { status: 404, reason: 'batch_not_found' },
  ]);
  for (const path of [`/gsoc/subscribe/${UNKNOWN}`, '/v1/chunks/stream/', '/skep/messages?'])
    expect(await handshake(path, paidBy(batch)), path).toEqual({ status: 101 });
});

test.each([
  ['h2c', H2C],
  ['a WebSocket', { connection: 'Upgrade', upgrade: 'websocket' }],
])('an upload and a download that offer to upgrade to %s are served whole', async (_, headers) => {
  const content = randomBytes(300_000);
  const reference = await node.upload(batch, content, headers);
  expect(await node.upload(batch, [content.subarray(0, 9), content.subarray(9)], headers)).toBe(reference);
  expect(await node.download(reference, headers)).toEqual(content);
});

test('a route with a socket ignores an offer of h2c', async () => {
  expect(await node.call('/chunks/stream', { headers: H2C })).toMatchObject({
    status: 400,
    json: { message: expect.stringContaining('This route is a WebSocket') },
  });
});
