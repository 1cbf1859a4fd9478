import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, request as forward } from 'node:http';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { clientOf } from '../support/messages.js';

const HTML = { 'content-type': 'text/html', server: 'mock' };
const page = (title) => `<html><head><title>${title}</title></head></html>`;

let [node, batch, streamId] = [];

beforeAll(async () => {
  node = await NodeProcess.start();
  batch = await node.buyBatch();
  streamId = await clientOf(node).streams.create('proxied');
  await clientOf(node).streams.publish(streamId, 'first');
});

/** Like nginx's defaults, it drops the upgrade. `intercept` may return `[status, headers, body]` to answer with. */
async function startProxy(intercept = () => null) {
  const server = createServer((request, response) => {
    const answer = intercept(request);
    if (answer)
      return void request.resume().on('end', () => response.writeHead(answer[0], answer[1]).end(answer[2]));
    const { upgrade: _, ...headers } = request.headers;
    const options = { method: request.method, headers: { ...headers, connection: 'close' } };
    request.pipe(
      forward(node.api + request.url, options, (from) =>
        from.pipe(response.writeHead(from.statusCode, from.headers)),
      ),
    );
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => server.close().closeAllConnections());
  return { api: `http://127.0.0.1:${server.address().port}` };
}

const isUpload = ({ method, url }) => method === 'POST' && /^\/(bytes|bzz)/.test(url);

test('put names the body limit, and subscribe ends by naming the missing upgrade', async () => {
  const { api } = await startProxy((request) => isUpload(request) && [413, HTML, page('413')]);
  const file = join(scratchFolder(), 'large');
  writeFileSync(file, Buffer.alloc(3 * 2 ** 20));
  const [put, subscribe] = await Promise.all([
    skep(['put', file, '--batch', batch, '--json', '--api', api]),
    skep(['subscribe', streamId, '--api', api]),
  ]);
  expect(put).toMatchObject({
    code: 1,
    json: {
      error: { reason: 'too_large', message: expect.stringMatching(/body limit.*client_max_body_size/) },
    },
  });
  expect([subscribe.code, subscribe.stderr]).toEqual([1, expect.stringMatching(/error: .*proxy.*Upgrade/)]);
});

test.each([
  [502, HTML, page('Bad Gateway'), /proxy .* no answer from the node behind it \(502 from "mock"\)/],
  [504, HTML, page('Gateway Time-out'), /timed out .* may still carry the request out/],
  [301, { location: 'https://skep.example/bytes' }, '', /redirect to "https:\/\/skep.example\/bytes"/],
  [401, HTML, page('Authorization Required'), /denies access .* Authorization header/],
  [429, {}, '', /limits the rate/],
  [400, HTML, page('400 Request Header Or Cookie Too Large'), /large_client_header_buffers/],
  [400, HTML, page('400 The plain HTTP request was sent to HTTPS port'), /https:\/\//],
  [413, {}, '{"message":"Request Too Long"}', /body limit/],
  [200, HTML, page('Sign in\u001b[2J'), /an HTML page, "Sign in\\u001b\[2J" .* login page/],
  [200, {}, 'OK', /does not answer like a Skep node/],
])("the library explains a proxy's %i", async (status, headers, body, message) => {
  const { files } = clientOf(await startProxy((request) => isUpload(request) && [status, headers, body]));
  await expect(files.put('content', { batch })).rejects.toThrow(message);
});

test('a login page in place of chunks is not taken for damaged data', async () => {
  const { files } = clientOf(await startProxy(() => [200, HTML, page('Sign in')]));
  await expect(files.get(await node.upload(batch, 'content'))).rejects.toThrow('an HTML page, "Sign in"');
});

test('a client turns from a badly set proxy to its next address', async () => {
  const proxy = await startProxy((request) => isUpload(request) && [413, HTML, page('413')]);
  expect(String(await node.download(await clientOf([proxy, node]).files.put('content', { batch })))).toBe(
    'content',
  );

  const subscription = await clientOf([proxy, node]).streams.subscribe(streamId, { from: 0, live: false });
  const causes = [];
  subscription.on('reconnect', ({ message }) => causes.push(message));
  const positions = [];
  for await (const { position } of subscription) positions.push(position);
  expect([positions, causes]).toEqual([
    [0],
    [expect.stringContaining('instead of upgrading to a WebSocket')],
  ]);
});

test('a subscriber that nobody listens to warns while it retries', async () => {
  const proxy = await startProxy(({ headers }) => headers.upgrade && [502, HTML, page('Bad Gateway')]);
  const subscription = await clientOf(proxy).streams.subscribe(streamId);
  const warnings = [];
  const collect = ({ message }) => warnings.push(message);
  process.on('warning', collect);
  onCleanup(() => process.off('warning', collect));
  const observer = subscription.subscribe(() => {});
  await expect.poll(() => warnings).toContainEqual(expect.stringMatching(/is reconnecting.*502/));
  observer.unsubscribe();
});
