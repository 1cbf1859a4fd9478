import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { PassThrough } from 'node:stream';
import { connect } from 'nats';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { seededBytes } from '../support/data.js';

let node, batch, natsUrl, nats;

beforeAll(async () => {
  node = await NodeProcess.start();
  batch = await node.buyBatch();
  await node.upload(batch, seededBytes(10_000, 'file'));
  const { stdout } = await node.skep('nats-env');
  natsUrl = new URL(execFileSync('sh', ['-c', `${stdout}printf %s "$NATS_URL"`], { encoding: 'utf8' }));
  nats = await connect({ servers: natsUrl.host, user: natsUrl.username, pass: natsUrl.password });
  onCleanup(() => nats.close());
});

const ask = async (subject, body = '') =>
  (await nats.request(`skep.main.${subject}`, body, { timeout: 30_000 })).json();

test('the embedded server refuses anonymous connections, and its password stays out of the API', async () => {
  await expect(connect({ servers: natsUrl.host })).rejects.toThrow('Authorization Violation');
  const told = await Promise.all(
    ['/skep/status', '/skep/doctor', '/metrics'].map((path) => node.succeed(path)),
  );
  expect(told.map(({ body }) => body).join() + node.child.stdout + node.child.stderr).not.toContain(
    natsUrl.password,
  );
});

test('NATS answers status and queries in JSON, and counts errors, and no request stops an actor', async () => {
  const { wallet, stateRoot } = await node.status();
  expect([
    await ask('status.any'),
    await ask('validator.any.account', JSON.stringify({ address: wallet })),
    await ask('validator.any.batch', JSON.stringify({ batchId: batch })),
  ]).toMatchObject([{ stateRoot }, { nonce: 3 }, { owner: wallet, depth: 22 }]);

  const services = await Promise.all(
    ['publisher', 'validator', 'issuer', 'syncer', 'collector'].map(async (actor) =>
      (await nats.request(`$SRV.INFO.skep-${actor}`)).json(),
    ),
  );
  const bodies = [
    '{',
    '[]',
    'null',
    '{"unknown":1}',
    '['.repeat(100_000),
    Buffer.of(0xff),
    Buffer.of(0xc3, 1),
    Buffer.of(0xf9, 0xff, 0xff),
  ];
  for (const { subject } of services.flatMap(({ endpoints }) => endpoints)) {
    const replies = await Promise.all(bodies.map((body) => nats.request(subject, body, { timeout: 30_000 })));
    expect(
      replies.map(({ headers }) => headers?.get('Nats-Service-Error-Code')),
      subject,
    ).toEqual(bodies.map(() => expect.stringMatching(/^4/)));
  }
  const { endpoints } = (await nats.request('$SRV.STATS.skep-issuer')).json();
  expect(endpoints.find(({ name }) => name === 'buckets')).toMatchObject({
    num_requests: 8,
    num_errors: 8,
    last_error: 'malformed',
  });
  expect(Object.values((await node.status()).actors).map(({ restarts }) => restarts)).toEqual([
    0, 0, 0, 0, 0,
  ]);

  const manual = readFileSync('docs/nats.md', 'utf8');
  const undocumented = services
    .flatMap(({ endpoints }) => endpoints)
    .filter(({ name }) => !manual.includes(`\`${name.replace('any-', '')}\``));
  expect(undocumented).toEqual([]);
});

test('decode shows an entry, and refuses what is none', async () => {
  const decode = async (input) => {
    const child = new Child(process.execPath, [SKEP, 'decode']);
    child.process.stdin.on('error', () => {}).end(input);
    return [await child.exited, child.stdout || child.stderr];
  };
  const { entries } = await node.json('/skep/logs/ledger/entries?decode=true');
  const [[code, text], ...refused] = await Promise.all(
    [Buffer.from(entries[0].bytes, 'base64'), 'noise', Buffer.alloc(3_000_000)].map(decode),
  );
  expect([code, JSON.parse(text), refused]).toEqual([
    0,
    entries[0].entry,
    [
      [1, expect.stringContaining('is no entry')],
      [1, expect.stringContaining('larger than any entry')],
    ],
  ]);
});

test('metrics tell what happened, and have all that the alert rules ask for', async () => {
  await node.call(`/bytes/${'00'.repeat(32)}`);
  const text = String((await node.succeed('/metrics')).body);
  for (const line of [
    'skep_reserve_chunks 4\n',
    'skep_projection_lag_entries{log="ledger"} 0\n',
    'skep_refusals_total{via="http",reason="not_found"} 1\n',
    'skep_content_bytes_total{direction="in"} 10096\n',
  ])
    expect(text).toContain(line);
  expect(Number(new RegExp(`{batch="${batch}"} (\\d+)`).exec(text)[1]) / 86_400).toBeCloseTo(30, 1);
  const used = parse(readFileSync('infra/alerts.yaml', 'utf8')).groups[0].rules.flatMap(
    ({ expr }) => expr.match(/skep_\w+/g) ?? [],
  );
  // Only a node with witnesses has their metrics, and the tests of witnesses read them.
  expect([used.length, used.filter((name) => !text.includes(`\n${name}`))]).toEqual([
    15,
    ['skep_witness_fork', 'skep_witness_up'],
  ]);
});

test('the doctor finds unsafe streams, a wrong clock, a low disk, the slow hasher and an old server', async () => {
  const faultsOf = ({ code, json }) => [
    code,
    ...json.checks.filter(({ verdict }) => verdict !== 'ok').map(({ name }) => name),
  ];
  expect(faultsOf(await node.skep('doctor', '--json')).filter((name) => name !== 'Disk')).toEqual([0]);

  const manager = await nats.jetstreamManager();
  await manager.streams.add({ name: 'SKEP_sick_ledger', subjects: ['skep.sick.log.ledger'], max_age: 1e12 });
  const flags = [
    '--cluster',
    'sick',
    '--data-dir',
    scratchFolder(),
    '--hasher',
    'wasm',
    '--min-free-disk',
    '1000TB',
    '--json',
  ];
  const env = { NATS_URL: natsUrl.href, NODE_OPTIONS: '--import=data:text/javascript,Date.now=()=>1e12' };
  expect(faultsOf(await skep(['doctor', ...flags], { env }))).toEqual([
    1,
    'Streams',
    'Clock',
    'Disk',
    'Hasher',
  ]);

  const old = createServer((socket) =>
    socket
      // The doctor may exit with an answer unread, which resets the connection.
      .on('error', () => socket.destroy())
      .on('data', () => socket.write('PONG\r\n'))
      .write('INFO {"version":"2.9.10","max_payload":1048576}\r\n'),
  ).listen(0, '127.0.0.1');
  onCleanup(() => old.close());
  await once(old, 'listening');
  const { json } = await skep([
    'doctor',
    '--nats-url',
    `127.0.0.1:${old.address().port}`,
    '--data-dir',
    scratchFolder(),
    '--json',
  ]);
  expect(json.checks[0]).toMatchObject({
    verdict: 'problem',
    detail: expect.stringContaining('version 2.9.10. Upgrade'),
  });
});

test('the examples run', async () => {
  const runs = readdirSync('examples')
    .filter((name) => name.endsWith('.js'))
    .sort()
    .map(async (name) => {
      const child = new Child(process.execPath, [`examples/${name}`], { env: { SKEP_API: node.api } });
      return [await child.exited, child.stderr + child.stdout];
    });
  expect(await Promise.all(runs)).toEqual(
    ['serves <h1>Hello from Skep', 'The receipt proves that', 'Message 2 says 70'].map((text) => [
      0,
      expect.stringContaining(text),
    ]),
  );
});

test('on SIGTERM it turns new requests away and finishes those under way, and starts again in a shell that ran nats-env', async () => {
  const [content, body] = [seededBytes(20_000_000, 'slow'), new PassThrough()];
  const { reserve } = await node.status();
  const uploading = node.upload(batch, body);
  body.write(content.subarray(0, 19_000_000));
  await expect
    .poll(async () => (await node.call('/metrics')).body.includes(`skep_reserve_chunks ${reserve}\n`))
    .toBe(false);
  node.child.signal('SIGTERM');
  await expect.poll(async () => (await node.call('/readiness')).json.message).toContain('is stopping');
  const refused = await node.tryUpload(batch, 'late');
  body.end(content.subarray(19_000_000));
  const reference = await uploading;
  expect([refused.status, refused.headers['retry-after'], await node.child.exited]).toEqual([503, '1', 0]);

  await node.start({}, { env: { NATS_URL: natsUrl.href } });
  expect((await node.download(reference)).equals(content)).toBe(true);
});
