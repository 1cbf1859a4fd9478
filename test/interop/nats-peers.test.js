import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startInfraNats } from '../../harness/infra.js';
import { freePort } from '../../harness/nats.js';
import { NodeProcess } from '../../harness/node.js';
import { installNatsTool, run } from '../support/tools.js';

const steps = /## Replacing a dead NATS server.*?```sh\n(.*?)```/s.exec(
  readFileSync('docs/deployment.md', 'utf8'),
)[1];

test("the manual's steps replace a dead server, after which the cluster survives the loss of another", async () => {
  const PATH = `${await installNatsTool()}:${process.env.PATH}`;
  const { clients, folder, servers, startServer, secret, passwordOf } = await startInfraNats();
  const node = new NodeProcess({
    config: secret('skep.yaml'),
    'nats-port': undefined,
    'api-token-file': secret('api.token'),
  });
  node.token = readFileSync(secret('api.token'), 'utf8').trim();
  await node.start();
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, 'before');
  const shell = (script, env) =>
    run('sh', ['-ec', script], { cwd: folder, env: { PATH, HOME: folder, ...env } });
  const as = (user) => ({
    NATS_URL: `tls://${clients[0]}`,
    NATS_CA: secret('ca.pem'),
    NATS_USER: user,
    NATS_PASSWORD: passwordOf(user),
  });

  await servers[2].kill();
  await startServer(3, `127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`);
  await expect.poll(() => shell('nats server report jetstream', as('system'))).toMatch(/RAFT Meta.*nats-3/s);
  await expect(shell('nats server cluster peer-remove nats-2 --force', as('operator'))).rejects.toThrow();
  await shell(steps.replace('tls://nats-0', `tls://${clients[0]}`));

  const holders = async () => {
    const sets = new Set();
    for (const name of (await shell('nats stream ls --names', as('operator'))).trim().split('\n')) {
      const { cluster } = JSON.parse(await shell(`nats stream info ${name} --json`, as('operator')));
      const current = cluster.replicas.filter((replica) => replica.current).map((replica) => replica.name);
      sets.add([cluster.leader, ...current].sort().join(' '));
    }
    return [...sets];
  };
  await expect.poll(holders, { timeout: 180_000 }).toEqual(['nats-0 nats-1 nats-3']);

  await servers[1].kill();
  await expect.poll(async () => (await node.tryUpload(batch, 'after')).status).toBe(201);
  expect([String(await node.download(reference)), (await node.audit()).findings]).toEqual(['before', []]);
});
