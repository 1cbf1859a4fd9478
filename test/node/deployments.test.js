import { execFileSync, spawnSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { scratchFolder } from '../../harness/cleanup.js';
import { startInfraNats } from '../../harness/infra.js';
import { freePort } from '../../harness/nats.js';
import { flagsOf, NodeProcess, SKEP } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';

const NODE_SECRETS = ['api.token', 'ca.pem', 'cluster.key', 'skep.yaml'];
const SERVER_SECRETS = ['ca.pem', 'passwords.conf', 'server.key', 'server.pem'];
const MAKE_SECRETS = resolve('infra/nats/make-secrets.sh');

const read = (name) => readFileSync(join('infra', name), 'utf8');
const namesOf = (paths) => paths.map((path) => basename(path)).sort();
const compose = parse(read('compose.yaml'), { merge: true });
const [pod] = parseAllDocuments(read('kubernetes/skep.yaml'))
  .map((document) => document.toJS())
  .find(({ kind }) => kind === 'StatefulSet').spec.template.spec.containers;

test('each container gets only its own secrets', () => {
  for (const [name, { secrets, volumes }] of Object.entries(compose.services)) {
    const isNode = name.startsWith('node');
    const files = secrets.map(({ source }) => compose.secrets[source].file);
    expect(namesOf(files), name).toEqual(isNode ? NODE_SECRETS : SERVER_SECRETS);
    const mounted = volumes.map((volume) => volume.split(':')[0]);
    expect(mounted, name).toEqual(isNode ? [name] : ['./nats/nats.conf', name]);
  }
  const generated = parse(read('kustomization.yaml')).secretGenerator.map(({ files }) => namesOf(files));
  expect(generated).toEqual([SERVER_SECRETS, NODE_SECRETS]);
});

test('Compose and systemd start nodes as Kubernetes does', () => {
  const env = Object.fromEntries(pod.env.map(({ name, value }) => [name, value]));
  expect(compose.services['node-0'].environment).toEqual(env);
  expect(read('skep.service')).toMatch(/^ExecStart=.* --idle-after-leaving$/m);
  expect(read('Dockerfile')).toContain(`1633${pod.readinessProbe.httpGet.path}'`);
});

test('the image, Compose and Kubernetes expose the S3 API', () => {
  const [service] = parseAllDocuments(read('kubernetes/skep.yaml')).map((document) => document.toJS());
  expect(read('Dockerfile')).toMatch(/SKEP_S3_ADDR=0.0.0.0:9000\n[\s\S]*^EXPOSE 1633 9000$/m);
  expect([service.spec.ports.at(-1), pod.ports.at(-1)]).toEqual([
    { name: 's3', port: 9000 },
    { name: 's3', containerPort: 9000 },
  ]);
  expect([0, 1, 2].map((number) => compose.services[`node-${number}`].ports[1])).toEqual(
    [9000, 9001, 9002].map((port) => `127.0.0.1:${port}:9000`),
  );
});

test("with a pod's settings, a drained node idles across restarts, and reads are routed while NATS is down", async () => {
  const { secret, servers } = await startInfraNats();
  const mount = scratchFolder();
  for (const name of NODE_SECRETS) cpSync(secret(name), join(mount, name));
  const env = Object.fromEntries(pod.env.map(({ name, value }) => [name, value.replace('/etc/skep', mount)]));
  const start = async (options) => {
    const node = new NodeProcess({
      'api-addr': `127.0.0.1:${await freePort()}`,
      'api-token-file': env.SKEP_API_TOKEN_FILE,
      'nats-port': undefined,
      'stamp-shards': 1,
      'message-shards': 1,
      ...options,
    });
    node.token = readFileSync(env.SKEP_API_TOKEN_FILE, 'utf8').trim();
    return node.start({}, { env });
  };
  const probe = async ({ api }) => {
    const statusOf = async ({ httpGet }) => (await fetch(api + httpGet.path)).status;
    return { live: await statusOf(pod.livenessProbe), ready: await statusOf(pod.readinessProbe) };
  };
  const kept = await start();
  const [drained, light] = await Promise.all([start(), start({ light: true })]);
  const reference = await drained.upload(await kept.buyBatch(), 'kept');

  expect((await kept.skep('member', 'drain', (await drained.status()).overlay)).code).toBe(0);
  await drained.child.printed(/Idling/);
  expect(await probe(drained)).toEqual({ live: 200, ready: 400 });
  expect(await drained.stop()).toBe(0);
  const restarted = new Child(process.execPath, [SKEP, 'start', ...flagsOf(drained.options)], { env });
  await restarted.printed(/Idling/);
  expect(await probe(drained)).toEqual({ live: 200, ready: 400 });
  expect(await drained.call(`/bytes/${reference}`)).toMatchObject({
    status: 503,
    json: { message: expect.stringContaining('no longer a member') },
  });
  expect(await restarted.kill('SIGTERM')).toBe(0);

  await Promise.all(servers.map((server) => server.kill()));
  await expect.poll(() => probe(light)).toEqual({ live: 200, ready: 400 });
  await expect.poll(async () => (await kept.call('/readiness')).status).toBe(400);
  expect(await probe(kept)).toEqual({ live: 200, ready: 200 });
  expect([String(await kept.download(reference)), (await kept.skep('get', reference)).stdout]).toEqual([
    'kept',
    'kept',
  ]);
});

test('make-secrets.sh refuses a bad name before it writes, and --renew changes only the certificate', () => {
  const cwd = scratchFolder();
  for (const args of [['nats-0,nats-1'], ['nats://nats-0'], ['--help'], ['--renew', 'nats-0']])
    expect(spawnSync(MAKE_SECRETS, args, { cwd }).status, args.join(' ')).toBeGreaterThan(0);
  expect(readdirSync(cwd)).toEqual([]);

  const contents = () =>
    Object.fromEntries(
      readdirSync(join(cwd, 'secrets')).map((name) => [
        name,
        readFileSync(join(cwd, 'secrets', name), 'utf8'),
      ]),
    );
  execFileSync(MAKE_SECRETS, ['nats-0:4222'], { cwd });
  const before = contents();
  execFileSync(MAKE_SECRETS, ['--renew', 'nats-0', 'nats-3'], { cwd });
  const after = contents();
  expect(Object.keys(before).filter((name) => before[name] !== after[name])).toEqual([
    'server.key',
    'server.pem',
  ]);
  const certificate = new X509Certificate(after['server.pem']);
  expect([
    certificate.subjectAltName,
    certificate.verify(new X509Certificate(before['ca.pem']).publicKey),
  ]).toEqual(['DNS:nats-0, DNS:nats-3', true]);
});
