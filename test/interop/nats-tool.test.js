import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess, SKEP } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { signCommand, signedCommand } from '../../src/events/commands.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { clientOf } from '../support/messages.js';
import { streamsOf } from '../support/streams.js';
import { installNatsTool, run } from '../support/tools.js';
import { ok, vaultAt } from '../support/vaults.js';

/** The commands in docs/nats.md, each with what must stand in its output. */
const EXPECTED = {
  'micro ls':
    /^(?=.*skep-collector)(?=.*skep-issuer)(?=.*skep-publisher)(?=.*skep-syncer)(?=.*skep-validator)/s,
  'micro info': /skep\.main\.validator\.any\.command/,
  'micro stats': / batch\s*│\s*1\s*│.*│\s*1\s*│/,
  'stream ls': /SKEP_main_ledger\s*│\s*Skep ledger/,
  'stream report': /SKEP_main_stamps-0/,
  'stream view': /Skep-Events: ClusterFounded[\s\S]*"type": "ClusterFounded"/,
  'status.any': /"indexDigest"/,
  'any.account': /"balance":"\d+"/,
  'any.batch': /"secondsLeft":\d+/,
  'any.transact': /"type":"Transfer"/,
  'any.command': /"type":"Transfer"/,
  'any.put': /"reference":"[0-9a-f]{64}"/,
  'any.vault-list': /"key":"2026\/hello.txt"/,
  'any.publish': /"status":"accepted"/,
  'any.read': /"position":0/,
  "sub 'skep.main.log": /Skep-Events: MessageAccepted[\s\S]*"type": "MessageAccepted"/,
  "sub 'skep.main.messages": /"data":{"celsius":1}/,
};

const documented = readFileSync('docs/nats.md', 'utf8')
  .replaceAll('\\\n', '')
  .split('\n')
  .filter((line) => /^(for .*)?nats /.test(line));
let PATH;

beforeAll(async () => {
  const folder = await installNatsTool();
  symlinkSync(SKEP, join(folder, 'skep'));
  PATH = `${folder}:${process.env.PATH}`;
});

const shell = (line, env, cwd) => [
  'sh',
  ['-ec', `[ -n "$NATS_URL" ] || eval "$(skep nats-env)"; ${line}`],
  { cwd, env: { PATH, HOME: cwd, ...env } },
];

test('each documented command works against a live cluster, which then comes back from its backup', async () => {
  const cluster = await Cluster.start(3, { servers: 3 });
  const [node] = cluster.nodes;
  const [{ streams }, { wallet, genesis }, BATCH] = [
    clientOf(node),
    await node.status(),
    await node.buyBatch(),
  ];
  const streamId = await streams.create('boiler');
  await streams.grant(streamId, 'subscribe', 'public');
  const reference = await node.upload(BATCH, 'backed up');
  await ok(vaultAt(node, 'reports').create());
  const tenant = new SigningKey(SigningKey.randomSecret());
  const ADDRESS = `0x${tenant.address.toString('hex')}`;
  const transfer = { type: 'Transfer', token: 'token', to: Buffer.from(wallet.slice(2), 'hex'), amount: 1n };
  const SIGNED = JSON.stringify(
    signedCommand.toJson(signCommand(Buffer.from(genesis, 'hex'), 0, transfer, tenant)),
  );
  const [env, cwd] = [{ SKEP_API: node.api, BATCH, ADDRESS, SIGNED }, scratchFolder()];
  await run(...shell(`nats req skep.main.validator.${node.overlay}.batch '{'`, env, cwd));

  const backupLines = ['backup', 'restore', 'rm'].map((verb) =>
    documented.find((line) => line.includes(`stream ${verb}`)),
  );
  const [backup, restore, restoreAgain] = backupLines;
  const used = new Set();
  for (const line of documented.filter((each) => !backupLines.includes(each))) {
    const name = Object.keys(EXPECTED).find((part) => line.includes(part));
    used.add(name);
    if (!line.startsWith('nats sub')) {
      // The viewer insists on a terminal, and can ask for the next page only on a real one. So it gets one long page.
      const command = name === 'stream view' ? `script -qec '${line} 25' /dev/null < /dev/null` : line;
      expect(await run(...shell(command, env, cwd)), line).toMatch(EXPECTED[name]);
      continue;
    }
    const listener = new Child(...shell(`exec ${line}`, env, cwd));
    await expect
      .poll(() => streams.publish(streamId, { celsius: 1 }).then(() => listener.stdout), { interval: 500 })
      .toMatch(EXPECTED[name]);
    await listener.kill();
  }
  expect([...used].sort()).toEqual(Object.keys(EXPECTED).sort());

  const [{ stateRoot }] = await cluster.settled();
  await Promise.all(cluster.nodes.map((each) => each.stop()));
  await run(...shell(backup, { NATS_URL: cluster.nats.url }, cwd));
  await Promise.all(cluster.nats.servers.map((server) => server.kill()));
  const fresh = await startNats(3);
  const { connection, manager } = await streamsOf(fresh.url);
  // A restore that never gets its bytes, as when the tool is told "no responders".
  const begun = await connection.request(
    '$JS.API.STREAM.RESTORE.SKEP_main_ledger',
    readFileSync(join(cwd, 'backup/SKEP_main_ledger/backup.json')),
    { timeout: 30_000 },
  );
  expect(begun.json()).toHaveProperty('deliver_subject');
  await run(...shell(`set +e; ${restore}; true`, { NATS_URL: fresh.url }, cwd));
  const failed = [];
  for (const STREAM of readdirSync(join(cwd, 'backup'))) {
    if (await manager.streams.info(STREAM).catch(() => null)) continue;
    failed.push(STREAM);
    const remedy = shell(`set +e; ${restoreAgain}`, { NATS_URL: fresh.url, STREAM }, cwd);
    await expect.poll(() => run(...remedy)).toBeDefined();
  }
  expect(failed).toContain('SKEP_main_ledger');
  await Promise.all(cluster.nodes.map((each) => each.start({ 'nats-url': fresh.url })));
  expect([
    (await cluster.settled())[0].stateRoot,
    String(await cluster.nodes[1].download(reference)),
  ]).toEqual([stateRoot, 'backed up']);
  await cluster.nodes[2].upload(BATCH, 'and on it goes');
  expect((await node.audit()).findings).toEqual([]);
});

test('nats-env also reaches the embedded server', async () => {
  const node = await NodeProcess.start();
  expect(await run(...shell('nats micro ls', { SKEP_API: node.api }, scratchFolder()))).toMatch(
    EXPECTED['micro ls'],
  );
});
