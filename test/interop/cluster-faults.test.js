import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { until } from '../../harness/processes.js';
import { expectPlacement } from '../support/placement.js';
import { cuttableLink } from '../support/proxy.js';
import { streamsOf } from '../support/streams.js';
import { Traffic } from '../support/traffic.js';

const PAUSE_MS = 30_000;

/** The faults follow one another in one cluster, so that each also meets what the earlier ones left. */
test('under continuous uploads through all nodes, no fault loses an acknowledged byte', async ({
  annotate,
  onTestFailed,
}) => {
  const cluster = await Cluster.start(3, { servers: 3 });
  onTestFailed(() => console.error(cluster.logs()));
  const { servers } = cluster.nats;
  const link = await cuttableLink(servers[0].port);
  const behindLink = await cluster.add({ 'nats-url': link.url });
  const [first, second, third] = cluster.nodes;
  const traffic = new Traffic(await first.buyBatch(24), [100, 20_000, 4096, 150_000, 1, 9000, 2000, 50]);

  /** Resolves once each of these nodes has acknowledged more uploads. */
  async function progress(nodes = cluster.running) {
    for (const node of nodes) {
      await until(
        async () => (await node.tryUpload(traffic.batch, `progress ${traffic.attempts++}`)).status === 201,
      );
    }
    const count = traffic.acknowledged.size + 5;
    await until(() => traffic.acknowledged.size >= count);
  }

  const faults = {
    async 'killing an uploading node'() {
      await first.kill();
      await progress();
      expect(await traffic.lost(cluster.running)).toEqual([]);
      await first.start();
    },
    async 'killing the JetStream leader'() {
      const { manager, nameOf, connection } = await streamsOf(cluster.nats.url);
      const shard = Number.parseInt(traffic.batch.slice(0, 8), 16) % 4;
      const { leader } = (await manager.streams.info(nameOf(`stamps-${shard}`))).cluster;
      await connection.close();
      const server = servers.find(({ name }) => name === leader);
      await server.kill();
      await progress([first, second, third]);
      await server.start();
    },
    async 'cutting a node off from NATS'() {
      link.cut();
      await until(async () => (await first.json('/peers')).peers.length === 2);
      await progress([first, second, third]);
      link.heal();
    },
    async "wiping a node's chunk files"() {
      rmSync(join(third.dataDir, 'chunks'), { recursive: true });
      await third.child.printed(/Chunk files are missing/);
    },
    async 'adding a node'() {
      await cluster.add();
    },
    async 'draining a node'() {
      expect((await first.skep('member', 'drain', second.overlay.slice(0, 12))).code).toBe(0);
      expect(await second.child.exited).toBe(0);
    },
    async 'pausing a node for 30 s'() {
      third.child.signal('SIGSTOP');
      await Promise.all([delay(PAUSE_MS), progress([first, behindLink])]);
      third.child.signal('SIGCONT');
    },
  };

  for (const [name, fault] of Object.entries(faults)) {
    // The pause between uploads only sets the load, which two cores must carry beside eight processes.
    const stop = traffic.start(() => cluster.running, { clients: 5, pause: () => delay(700) });
    await progress();
    await fault();
    await progress();
    await stop();

    expect(cluster.nodes.filter((node) => !node.child.running && node !== second).length, name).toBe(0);
    await expectPlacement(cluster.running);
    const [{ stateRoot }] = await cluster.settled();
    expect(await traffic.lost(cluster.running), name).toEqual([]);
    const report = await cluster.running.at(-1).audit();
    expect(report, name).toMatchObject({
      findings: [],
      stateRoot,
      nodes: cluster.running.map(() => ({ compared: true })),
    });
    await annotate(`${name}: ${traffic.acknowledged.size} files, ${report.entries} entries`);
  }
  for (const node of cluster.running) {
    expect(
      Object.values((await node.status()).actors).map(({ restarts }) => restarts),
      node.child.stderr,
    ).toEqual([0, 0, 0, 0, 0]);
  }
});
