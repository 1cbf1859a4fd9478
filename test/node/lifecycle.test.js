import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { join } from 'node:path';
import { connect } from 'nats';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { keyFile } from '../../harness/cluster.js';
import { freePort, startNats } from '../../harness/nats.js';
import { flagsOf, NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { digestOf, seededBytes } from '../support/data.js';

const serverPidOf = (node) => Number(readFileSync(join(node.dataDir, 'nats', 'server.pid'), 'utf8'));

/** Whether anything listens there. A pid would not do: an orphan can linger as a zombie. */
const isListening = (url) =>
  connect({ servers: url, reconnect: false }).then(
    (connection) => connection.close().then(() => true),
    (error) => error.code === 'AUTHORIZATION_VIOLATION',
  );

const failure = (cause) => ({
  code: 1,
  stderr: expect.stringMatching(new RegExp(`^error: .*${cause}.*\n$`)),
});

test('Ctrl-C stops the node and its server, which took no anonymous client', async () => {
  const node = await NodeProcess.start();
  const { natsUrl } = await node.status();
  await expect(connect({ servers: natsUrl })).rejects.toThrow('Authorization Violation');
  expect([await node.stop(), await isListening(natsUrl)]).toEqual([0, false]);
  expect(node.child.stderr).toMatch(/Stopping.\n$/);

  const secrets = ['keys/node.key', 'keys/cluster.key', 'nats/password'].map((name) =>
    join(node.dataDir, name),
  );
  expect(secrets.map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o600, 0o600]);
  for (const path of secrets) expect(node.child.stdout).not.toContain(readFileSync(path, 'utf8').trim());
  expect(readFileSync(join(node.dataDir, 'nats', 'server.conf'), 'utf8')).toContain('sync_interval: always');
});

test.runIf(process.platform === 'linux')(
  'only the helper threads of a node are nicer than their parent, and compaction most',
  async () => {
    const node = await NodeProcess.start();
    const { pid } = node.child.process;
    const threads = readdirSync(`/proc/${pid}/task`).map((id) => getPriority(Number(id)));
    expect([getPriority(pid), getPriority(serverPidOf(node))]).toEqual([getPriority(), getPriority()]);
    expect(new Set(threads)).toEqual(new Set([0, 5, 15].map((by) => Math.min(getPriority() + by, 19))));
  },
);

test('a killed node takes its server along, and one that hangs on does not block the restart', async () => {
  const node = await NodeProcess.start({
    'nats-port': await freePort(),
    'data-dir': join(scratchFolder(), 'dä ta $x "y"'),
  });
  const { natsUrl, genesis } = await node.status();
  await node.kill();
  await expect.poll(() => isListening(natsUrl)).toBe(false);

  await node.start();
  process.kill(serverPidOf(node), 'SIGSTOP');
  await node.kill();
  await node.start();
  expect(await node.status()).toMatchObject({ natsUrl, genesis });
});

test('a server that dies is restarted, and uploads go on', async () => {
  const node = await NodeProcess.start();
  const batch = await node.buyBatch();
  process.kill(serverPidOf(node), 'SIGKILL');
  await expect.poll(async () => (await node.tryUpload(batch, 'after')).status).toBe(201);
  expect((await node.audit()).findings).toEqual([]);
});

test('a start that cannot work says why in one line', async () => {
  const node = await NodeProcess.start({ replicas: 2 });
  const fresh = (options) => new NodeProcess(options).tryStart();
  expect(await node.tryStart()).toMatchObject(failure('Another Skep process is using'));
  expect(await skep(['rebuild', '--data-dir', node.dataDir])).toMatchObject(
    failure('Another Skep process is using'),
  );
  expect(await fresh({ 'api-addr': new URL(node.api).host })).toMatchObject(failure('it is in use'));
  expect(await fresh({ 'nats-port': new URL(node.api).port })).toMatchObject(
    failure('Choose another with --nats-port'),
  );
  expect(await fresh({ 'nats-url': `127.0.0.1:${await freePort()}` })).toMatchObject(
    failure('Cannot reach NATS'),
  );
  expect(await fresh({ 'nats-url': (await node.status()).natsUrl })).toMatchObject(
    failure('rejected the credentials'),
  );

  await node.stop();
  expect(await node.tryStart({ replicas: 3 })).toMatchObject(failure('--replicas was fixed at genesis as 2'));
  const identity = join(node.dataDir, 'node.json');
  writeFileSync(identity, readFileSync(identity, 'utf8').replace(/"version": \d+/, '"version": 99'));
  expect(await node.tryStart()).toMatchObject(failure('A newer Skep wrote it'));
});

test('with --nats-url it uses that server, and keeps its password to itself', async () => {
  const { servers } = await startNats(1, ['authorization { user: skep, password: hush }']);
  const node = await NodeProcess.start({
    'nats-url': servers[0].url.replace('//', '//skep:hush@'),
    cluster: 'other',
  });
  expect(String(await node.download(await node.upload(await node.buyBatch(), 'outside')))).toBe('outside');
  expect([(await node.status()).natsUrl, existsSync(join(node.dataDir, 'nats'))]).toEqual([
    servers[0].url,
    false,
  ]);
  expect(node.child.stdout + node.child.stderr).not.toContain('hush');
});

test('the projections come back the same, when deleted or rebuilt', async () => {
  const node = await NodeProcess.start();
  const content = seededBytes(10_000_000, 'kept');
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, content);
  await expect
    .poll(async () =>
      JSON.stringify(await node.json(`/skep/logs/node-${node.overlay}/entries?decode=true&from=3`)),
    )
    .toContain('UploadKept');
  const { stateRoot, indexDigest, chunks, gcSize } = await node.status();
  const { usedChunks } = await node.json(`/stamps/${batch}`);

  await node.stop();
  const rebuilt = await skep(['rebuild', '--data-dir', node.dataDir, '--nats-port', '0', '--json']);
  expect(rebuilt).toMatchObject({ code: 0, json: { stateRoot, indexDigest, chunks, gcSize } });
  for (const prepare of [() => {}, () => rmSync(join(node.dataDir, 'projections'), { recursive: true })]) {
    await node.stop();
    prepare();
    await node.start();
    expect(await node.status()).toMatchObject({ stateRoot, indexDigest });
    expect([
      digestOf(await node.download(reference)),
      (await node.json(`/stamps/${batch}`)).usedChunks,
    ]).toEqual([digestOf(content), usedChunks]);
  }
  expect((await node.audit()).findings).toEqual([]);
});

test('a batch that runs out is warned of first, then listed as expired, errors say so, and its chunks become cache', async () => {
  const node = await NodeProcess.start({ 'block-time': '1s', 'minimum-validity': 1 });
  const batch = await node.buyBatch(20, 24_000n * 6n);
  const reference = await node.upload(batch, 'short-lived');
  expect((await node.status()).expiringBatches).toEqual([batch]);
  await node.child.printed(new RegExp(`Batch ${batch} expires at`));
  await expect.poll(() => node.status()).toMatchObject({ gcSize: 1, reserve: 0 });
  expect(await node.json(`/stamps/${batch}`)).toMatchObject({ usable: false, exists: false, batchTTL: 0 });
  expect(await node.tryUpload(batch, 'late')).toMatchObject({
    status: 422,
    json: { message: expect.stringContaining('has expired') },
  });
  expect(String(await node.download(reference))).toBe('short-lived');

  await node.stop();
  await node.start({ 'cache-capacity': 1 });
  await expect.poll(async () => (await node.status()).chunks).toBe(0);
  expect([(await node.call(`/bytes/${reference}`)).status, (await node.audit()).findings]).toEqual([404, []]);
});

test('a start says whether it founded a cluster, joined one or resumed', async () => {
  const options = { 'nats-url': (await startNats()).url, 'cluster-key-file': keyFile() };
  const greetingOf = ({ child }) => /is running\. It (\w+)[\s\S]*Genesis +(\w+)/.exec(child.stdout)?.slice(1);
  const together = await Promise.all([NodeProcess.start(options), NodeProcess.start(options)]);
  const { genesis } = await together[0].status();
  expect(together.map(greetingOf).sort()).toEqual([
    ['founded', genesis],
    ['joined', genesis],
  ]);
  await together[0].stop();
  expect(greetingOf(await together[0].start())).toEqual(['resumed', genesis]);

  const alone = await NodeProcess.start({ 'cluster-key-file': options['cluster-key-file'] });
  await alone.stop();
  expect(greetingOf(alone)[0]).toBe('founded');
  expect(alone.log).toMatch(/warning: This node founded a new cluster of its own.*no --nats-url.*skep move/);
  await (await alone.start()).stop();
  expect([alone.child.stderr, ...together.map(({ log }) => log)].join()).not.toContain('of its own');
});

test.runIf(existsSync('/dev/full'))(
  'a start that cannot print its address stops again, and exits 1',
  async () => {
    const node = new NodeProcess();
    const script = 'exec "$@" >/dev/full';
    const child = new Child('sh', [
      '-c',
      script,
      'sh',
      process.execPath,
      SKEP,
      'start',
      ...flagsOf(node.options),
    ]);
    expect(await child.exited).toBe(1);
    expect(child.stderr).toMatch(/error: Cannot write to standard output: the disk is full.*data is intact/);
    expect((await node.start()).child.stdout).toContain('It resumed');
  },
);
