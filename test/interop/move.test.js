import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, keyFile } from '../../harness/cluster.js';
import { startInfraNats } from '../../harness/infra.js';
import { freePort, startNats } from '../../harness/nats.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { seededBytes } from '../support/data.js';
import { FEW_SHARDS, logsIn, moveInProcess, withNats } from '../support/moves.js';
import { wrongClock } from '../support/wrong-clock.js';

const move = (dataDir, to, ...flags) => skep(['move', '--data-dir', dataDir, '--nats-url', to, ...flags]);
const refusal = (cause, code = 1) => ({
  code,
  stdout: '',
  stderr: expect.stringMatching(new RegExp(`^error: .*${cause}.*\n$`)),
});
const streamsIn = (url) => withNats(url, ({ streams }) => streams.names().next());
const publish = (url, subject, body) =>
  withNats(url, (_, connection) => connection.jetstream().publish(subject, body));
const startServers = (count) =>
  Promise.all(Array.from({ length: count }, async () => (await startNats()).url));

test('a moved node never runs on its embedded copy again, and the printed command starts it', async () => {
  const { url } = await startNats(1, ['authorization { user: skep, password: "hu$h" }']);
  const [secret, other] = [url.replace('//', '//skep:hu$h@'), (await startNats()).url];
  const node = await NodeProcess.start({ ...FEW_SHARDS, 'data-dir': join(scratchFolder(), `it's "da ta"`) });
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, 'before');
  const [{ genesis }, { NATS_URL }] = [await node.status(), (await node.skep('nats-env', '--json')).json];
  expect(await move(node.dataDir, secret)).toMatchObject(refusal('Another Skep process is using'));
  await node.stop();
  expect(await skep(['move', '--data-dir', node.dataDir], { env: { NATS_URL } })).toMatchObject(
    refusal("Give --nats-url.*NATS_URL names the folder's own", 2),
  );
  expect(await move(node.dataDir, NATS_URL)).toMatchObject(refusal('names the embedded server'));

  const moved = await move(node.dataDir, secret, '--from-nats-url', NATS_URL, '--json');
  expect(moved).toMatchObject({
    code: 0,
    stderr: '',
    json: { genesis, from: 'embedded', to: url, logs: 5, replicas: 1, warnings: [] },
  });
  expect([moved.json.copied, moved.json.messages]).toEqual(
    Array(2).fill(Object.values(await logsIn(secret)).flat().length),
  );
  expect([/hu(\$|%24)h/.test(moved.stdout), statSync(join(node.dataDir, 'nats-url')).mode & 0o777]).toEqual([
    false,
    0o600,
  ]);
  expect(await node.tryStart()).toMatchObject(refusal(`moved to NATS at ${url}.*Give --nats-url`));
  expect(await skep(['rebuild', '--data-dir', node.dataDir, '--nats-port', '0'])).toMatchObject(
    refusal('were moved'),
  );

  const command = moved.json.next.replace(/^(npx )?skep/, `exec "${process.execPath}" "${SKEP}"`);
  node.child = new Child('sh', ['-c', `${command} --api-addr 127.0.0.1:0`]);
  [, node.api] = await node.child.printed(/It resumed[\s\S]*API +(\S+)\n/);
  expect(String(await node.download(reference))).toBe('before');
  await node.upload(batch, 'after');
  await node.stop();

  const grown = await logsIn(secret);
  expect(await move(node.dataDir, secret, '--json')).toMatchObject({ code: 0, json: { copied: 0 } });
  expect(await move(node.dataDir, other)).toMatchObject(refusal(`have been moved.* ${url}.*--from-nats-url`));
  expect(await move(node.dataDir, other, '--despite-earlier-move')).toMatchObject(
    refusal('but this node has seen'),
  );
  expect([await logsIn(secret), await streamsIn(other)]).toEqual([grown, []]);
});

test("all members' logs move to another NATS and back, with their strays", async () => {
  const cluster = await Cluster.start(2, FEW_SHARDS);
  const [first, second] = cluster.nodes;
  const [home, [away]] = [cluster.nats.url, await startServers(1)];
  const batch = await first.buyBatch();
  for (const stray of ['', 'noise', seededBytes(900_000, 'stray')])
    await publish(home, 'skep.main.log.stamps-0', stray);
  const reference = await second.upload(batch, 'both');
  const { findings } = await first.audit();
  expect(findings).toHaveLength(3);
  await first.stop();
  expect(await move(first.dataDir, away, '--from-nats-url', home)).toMatchObject(
    refusal('still connected.*Stop every node'),
  );
  second.child.signal('SIGSTOP');
  await expect(moveInProcess(first.dataDir, home, away)).rejects.toThrow('still connected');
  second.child.signal('SIGCONT');
  await second.stop();
  expect(await streamsIn(away)).toEqual([]);

  const before = await logsIn(home);
  const { stdout } = await move(first.dataDir, away, '--from-nats-url', home);
  expect(stdout).toContain(
    `skep start --data-dir ${first.dataDir} --nats-url ${away} --cluster-key-file CLUSTER_KEY_FILE\n`,
  );
  expect([await logsIn(home), await logsIn(away)]).toEqual([before, before]);
  expect(await moveInProcess(second.dataDir, home, away)).toMatchObject({ copied: 0 });
  expect(await second.tryStart()).toMatchObject(refusal(`moved to NATS at ${away}`));
  // An older Skep reads no journal, so it is NATS that must refuse its writes.
  await expect(publish(home, 'skep.main.log.ledger', 'entry')).rejects.toThrow('exceeds maximum');

  await Promise.all(cluster.nodes.map((node) => node.start({ 'nats-url': away })));
  const later = await first.upload(batch, 'away');
  await Promise.all(cluster.nodes.map((node) => node.stop()));
  expect((await moveInProcess(second.dataDir, away, home)).copied).toBeGreaterThan(0);
  await Promise.all(cluster.nodes.map((node) => node.start()));
  expect([String(await first.download(reference)), String(await second.download(later))]).toEqual([
    'both',
    'away',
  ]);
  await second.upload(batch, 'home');
  expect((await second.audit()).findings).toEqual(findings);
});

describe('a move that would lose or fork history', () => {
  let node;
  let source;
  let empty;
  const moveTo = (to, from = source) => moveInProcess(node.dataDir, from, to);
  beforeAll(async () => {
    [source, empty] = await startServers(2);
    node = await NodeProcess.start({ ...FEW_SHARDS, 'nats-url': source });
    await node.buyBatch();
    await node.stop();
    await publish(source, 'skep.main.log.messages-0', seededBytes(300_000, 'large'));
  });

  /** A new server with the source's logs, as `alter` leaves them. */
  async function serverWith(alter) {
    const [[url], logs] = [await startServers(1), await logsIn(source)];
    alter(logs);
    await withNats(url, async ({ streams }, connection) => {
      for (const [name, messages] of Object.entries(logs)) {
        const subject = name.replace('SKEP_main_', 'skep.main.log.');
        await streams.add({ name, subjects: [subject], discard: 'new' });
        for (const [, , bytes] of messages) await connection.jetstream().publish(subject, bytes);
      }
    });
    return url;
  }

  async function expectRefused(to, cause, from = source) {
    const contents = () => Promise.all([from, to].flatMap((url) => [streamsIn(url), logsIn(url)]));
    const before = await contents();
    await expect(moveTo(to, from)).rejects.toThrow(cause);
    expect(await contents()).toEqual(before);
  }

  test('is refused into its own server, under any name', async () => {
    await expectRefused(source.replace('127.0.0.1', 'localhost'), 'are the same NATS');
  });

  test('is refused into, and from, another cluster of the same name', async () => {
    const [url] = await startServers(1);
    await (await NodeProcess.start({ ...FEW_SHARDS, 'nats-url': url })).stop();
    await expectRefused(url, 'holds another cluster named "main"');
    await expectRefused(empty, 'but the source holds another', url);
  });

  test('is refused into a history that differs, or goes further', async () => {
    const differing = await serverWith((logs) => logs.SKEP_main_ledger[1][2].fill(0, 40, 41));
    await expectRefused(differing, 'its log ledger differs at position 1');
    const longer = await serverWith((logs) => logs['SKEP_main_stamps-0'].push(logs.SKEP_main_ledger[0]));
    await expectRefused(longer, "its log stamps-0 has 1 messages, and the source's only 0");
  });

  test('is refused into a max_payload that is too small', async () => {
    await expectRefused((await startNats(1, ['max_payload: 256KB'])).url, /is 262144 bytes.*Raise it to 1MB/);
  });

  test('is refused from a source that is stale, lacks a log or has a gap', async () => {
    await expectRefused(
      empty,
      /ledger has \d+ messages, but this node has seen/,
      await serverWith((logs) => logs.SKEP_main_ledger.pop()),
    );
    await expectRefused(
      empty,
      'stamps-0 is missing',
      await serverWith((logs) => delete logs['SKEP_main_stamps-0']),
    );
    const damaged = await serverWith(() => {});
    await withNats(damaged, ({ streams }) => streams.deleteMessage('SKEP_main_ledger', 2));
    await expectRefused(empty, 'has a gap at position 1', damaged);
    await withNats(damaged, ({ streams }) => streams.purge('SKEP_main_ledger', { seq: 3 }));
    await expectRefused(empty, 'has lost its first 2 messages', damaged);
  });

  test('is refused into a NATS whose clock is wrong, and warns of entries that are dated ahead', async () => {
    const [[url], from] = [await startServers(1), await serverWith(() => {})];
    const clockOf = (address) => wrongClock(Number(new URL(address).port));
    const [target, origin] = [await clockOf(url), await clockOf(from)];
    target.set(-3_600_000);
    await expect(moveTo(target.url, from)).rejects.toThrow("is 60 minutes behind the source's");
    expect(await logsIn(url)).toEqual({});
    origin.set(-3_600_000);
    const { warnings, messages } = await moveTo(target.url, origin.url);
    expect(warnings).toEqual([expect.stringContaining(`For ${messages - 1} entries that changes`)]);
  });

  test('may go to a second target only if the user gives the first one up', async () => {
    const [from, [lost, second]] = [await serverWith(() => {}), await startServers(2)];
    await moveTo(lost, from);
    await expectRefused(second, 'add --despite-earlier-move', from);
    expect(await move(node.dataDir, second, '--from-nats-url', from, '--despite-earlier-move')).toMatchObject(
      { code: 0 },
    );
    // Logs that have left a NATS return to it only from their new home.
    await expectRefused(from, `have been moved from ${from} to NATS at ${second}`);
  });

  test('is told apart from bad usage, and no message shows a password', async () => {
    const closed = `nats://skep:hush@127.0.0.1:${await freePort()}`;
    const cases = [
      [[], refusal('has no embedded NATS store.*--from-nats-url')],
      [['--from-nats-url', closed], refusal('The source: Cannot reach NATS.*--from-nats-url')],
      [['--from-nats-url', 'http://skep:hush@127.0.0.1'], refusal('--from-nats-url: Give URLs', 2)],
      [['--from-nats-url', source, '--cluster-key-file', keyFile()], refusal("is not this cluster's key")],
    ];
    for (const [flags, expected] of cases) {
      const result = await move(node.dataDir, empty, ...flags);
      expect(result).toMatchObject(expected);
      expect(result.stderr).not.toContain('hush');
    }
    expect(await move(join(node.dataDir, 'typo'), empty)).toMatchObject(refusal("is no node's data folder"));
    expect([await streamsIn(empty), existsSync(join(node.dataDir, 'typo'))]).toEqual([[], false]);
  });
});

test("a node's own NATS user may move into and out of the shipped configuration, with TLS", async () => {
  const [{ clients, secret, passwordOf }, [plain]] = await Promise.all([startInfraNats(), startServers(1)]);
  const node = await NodeProcess.start({ ...FEW_SHARDS, 'cluster-key-file': secret('cluster.key') });
  const reference = await node.upload(await node.buyBatch(), 'over TLS');
  await node.stop();
  const moved = await skep([
    'move',
    '--data-dir',
    node.dataDir,
    '--config',
    secret('skep.yaml'),
    '--log-replicas',
    '2',
    '--json',
  ]);
  expect(moved).toMatchObject({ code: 0, json: { replicas: 2, warnings: [] } });
  expect(moved.json.next).toMatch(/skep start --config \S+skep.yaml --data-dir \S+$/);

  const from = [
    '--from-nats-url',
    `tls://node:${passwordOf('node')}@${clients[0]}`,
    '--from-nats-tls-ca',
    secret('ca.pem'),
  ];
  expect(await move(node.dataDir, plain, ...from)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^warning: The source's streams are not frozen.*Shut the source down/),
  });
  await node.start({ 'nats-url': plain, 'nats-port': undefined });
  expect([String(await node.download(reference)), (await node.audit()).findings]).toEqual(['over TLS', []]);
});
