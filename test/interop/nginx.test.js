import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { freePort } from '../../harness/nats.js';
import { skep } from '../../harness/node.js';
import { installNginx } from '../support/nginx.js';
import { run } from '../support/tools.js';

const CONTENT = randomBytes(3 * 2 ** 20);
let [startNginx, cluster, large] = [];

beforeAll(async () => {
  startNginx = await installNginx();
  cluster = await Cluster.start(3);
  large = fileWith(CONTENT);
  await cluster.nodes[0].skep('stream', 'create', 'proxied');
});

test("behind nginx's defaults, put names the body limit and subscribe the missing upgrade", async () => {
  const port = await freePort();
  await startNginx(
    port,
    `server { listen 127.0.0.1:${port}; location / { proxy_pass ${cluster.nodes[0].api}; } }`,
  );
  const through = (...args) => skep([...args, '--api', `127.0.0.1:${port}`]);
  expect([await through('put', large), await through('subscribe', 'proxied')]).toMatchObject([
    { code: 1, stderr: expect.stringMatching(/413 from "nginx.*client_max_body_size/) },
    { code: 1, stderr: expect.stringMatching(/WebSocket.*proxy.*Upgrade/) },
  ]);
});

test("infra's configuration carries files and subscriptions over TLS, and reads with a node and NATS down", async () => {
  const [port, cwd] = [await freePort(), scratchFolder()];
  await run(resolve('infra/nats/make-secrets.sh'), ['127.0.0.1'], { cwd });
  const secret = (name) => join(cwd, 'secrets', name);
  const site = readFileSync('infra/nginx.conf', 'utf8')
    .replace(/server 127.0.0.1:1633(.*)/, (_, rest) =>
      cluster.nodes.map(({ api }) => `server ${new URL(api).host}${rest}`).join('\n'),
    )
    .replace('listen 443', `listen 127.0.0.1:${port}`)
    .replace('/etc/ssl/skep/fullchain.pem', secret('server.pem'))
    .replace('/etc/ssl/skep/privkey.pem', secret('server.key'));
  await startNginx(port, site);
  const env = { SKEP_API: `https://127.0.0.1:${port}`, NODE_EXTRA_CA_CERTS: secret('ca.pem') };
  const through = (...args) => run(process.execPath, [resolve('bin/skep.js'), ...args], { cwd, env });
  const { reference } = JSON.parse(await through('put', large, '--json'));

  // The largest kind of key, whose pass travels in a header.
  await through('identity', 'generate', '--key-type', 'ML_DSA_87', '-o', 'reader.json');
  await through('stream', 'grant', 'proxied', 'subscribe', 'public');
  const streamId = `${(await cluster.nodes[0].status()).wallet}/proxied`;
  const subscribing = through(
    'subscribe',
    streamId,
    '--key-file',
    'reader.json',
    '--from',
    '0',
    '--count',
    '1',
    '--data',
  );
  await through('publish', 'proxied', '--file', fileWith('{"celsius":1}\n'));
  expect(await subscribing).toBe('{"celsius":1}\n');

  await cluster.settled();
  await Promise.all([cluster.nodes[0].kill(), ...cluster.nats.servers.map((server) => server.kill())]);
  for (const copy of ['first', 'second', 'third']) {
    await through('get', reference, '-o', copy);
    expect(readFileSync(join(cwd, copy))).toEqual(CONTENT);
  }
});
