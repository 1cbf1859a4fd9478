// Measures how long an erased message stays in the Raft logs of three NATS servers. Run it as
// `node bench/raft-logs.js [KIB_A_SECOND] [MINUTES]`, where the first is the traffic on the same log afterwards.
import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { SkepClient } from '../dist/client/index.js';
import { withCleanup } from '../harness/cleanup.js';
import { Cluster } from '../harness/cluster.js';
import { filesHolding } from '../test/support/vaults.js';

const [kibibytes = 0, minutes = 15] = process.argv.slice(2).map(Number);
await withCleanup(async () => {
  const cluster = await Cluster.start(3, { servers: 3, 'message-shards': 1 });
  const { streams } = new SkepClient({ url: cluster.nodes[0].api });
  const [streamId, secret] = [await streams.create('erased'), randomBytes(256)];
  await streams.publish(streamId, secret);
  await streams.erase(streamId, { position: 0, reason: 'to measure' });
  const start = performance.now();
  let before = null;
  for (
    let elapsed = 0;
    before !== 0 && elapsed < minutes * 60;
    elapsed = (performance.now() - start) / 1000
  ) {
    const left = cluster.nats.servers.filter(
      ({ folder }) => filesHolding([folder], secret).length > 0,
    ).length;
    if (left !== before) console.log(`After ${elapsed.toFixed(0)} s, ${left} of 3 servers have it.`);
    before = left;
    for (let second = 0; second < 5; second++)
      await Promise.all([
        delay(1000),
        kibibytes > 0 && streams.publish(streamId, randomBytes(kibibytes * 1024)),
      ]);
  }
  if (before > 0) console.log(`After ${minutes} minutes, ${before} of 3 servers still have it.`);
});
