import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { Agent, get } from 'node:https';
import { connect, createServer } from 'node:net';
import { expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { newCertificate } from '../support/certificates.js';
import { bytesOf, sdkFor } from '../support/s3.js';

async function takenPort(port) {
  const server = createServer().listen(port, '127.0.0.1');
  onCleanup(() => server.close());
  // If another test's node has the port, it is taken all the same.
  return once(server, 'listening').then(
    () => server.address().port,
    () => port,
  );
}

test('both APIs speak TLS, and take a renewed certificate once its key has come too', async () => {
  const [first, second] = await Promise.all([newCertificate(), newCertificate(), takenPort(9000)]);
  const flags = new NodeProcess({
    'tls-cert': first.cert,
    'tls-key': first.key,
    'stamp-shards': 1,
    'message-shards': 1,
  }).flags();
  const node = new Child(process.execPath, [SKEP, 'start', ...flags]);
  const [, api, s3Url] = await node.printed(/API +(\S+)\n[\s\S]*S3 +(\S+)\n[\s\S]*Ctrl-C/);
  const { json: variables } = await skep(['s3-env', '--api', api, '--json'], {
    env: { NODE_EXTRA_CA_CERTS: first.ca },
  });
  expect(variables).toMatchObject({ AWS_ENDPOINT_URL: s3Url, AWS_CA_BUNDLE: first.ca });
  const mistakes = [api, api.replace('https', 'http')].map((url) => skep(['status', '--api', url]));
  expect((await Promise.all(mistakes)).map(({ stderr }) => stderr)).toEqual(
    ['NODE_EXTRA_CA_CERTS', 'with https://'].map((remedy) => expect.stringContaining(remedy)),
  );
  expect(s3Url).toMatch(/^https:\/\/127.0.0.1:(?!9000$)/);

  const access = {
    s3Url,
    accessKeyId: variables.AWS_ACCESS_KEY_ID,
    secretAccessKey: variables.AWS_SECRET_ACCESS_KEY,
  };
  const s3 = sdkFor(access, { requestHandler: { httpsAgent: new Agent({ ca: readFileSync(first.ca) }) } });
  const object = { Bucket: 'secure', Key: 'key' };
  await s3.createBucket(object);
  await s3.putObject({ ...object, Body: 'over TLS' });
  expect(String(await bytesOf(s3.getObject(object)))).toBe('over TLS');

  const isTrusted = (url, { ca }) =>
    once(get(url, { ca: readFileSync(ca), agent: false }), 'response').then(
      ([response]) => Boolean(response.resume()),
      () => false,
    );
  const trustIn = (certificate) => Promise.all([api, s3Url].map((url) => isTrusted(url, certificate)));
  copyFileSync(second.cert, first.cert);
  await node.printed(/not that of the certificate.*earlier certificate stays/);
  expect([await trustIn(first), await trustIn(second)]).toEqual([
    [true, true],
    [false, false],
  ]);
  copyFileSync(second.key, first.key);
  await expect.poll(() => trustIn(second)).toEqual([true, true]);

  // A client that never finishes its handshake does not keep the node from stopping.
  await Promise.all(
    [api, s3Url].map((url) =>
      once(
        connect(new URL(url).port, '127.0.0.1').on('error', () => {}),
        'connect',
      ),
    ),
  );
  expect(await node.stop()).toBe(0);
});

test('an address that is taken, half a pair or a file that is no certificate ends the start with its remedy', async () => {
  const refusalOf = async (options) => (await new NodeProcess(options).tryStart()).stderr;
  expect(
    await Promise.all([
      refusalOf({ 's3-addr': `127.0.0.1:${await takenPort(0)}` }),
      refusalOf({ 'tls-cert': 'README.md' }),
      refusalOf({ 'tls-cert': 'README.md', 'tls-key': 'README.md' }),
    ]),
  ).toEqual(
    ['Choose another --s3-addr', 'go together', 'both in PEM'].map((remedy) =>
      expect.stringContaining(remedy),
    ),
  );
});
