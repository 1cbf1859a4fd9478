import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { NodeProcess } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { diskUse, seededBytes } from '../support/data.js';
import { Traffic } from '../support/traffic.js';

test('after kill -9 at 20 moments of uploads, every acknowledged file is served and the audit passes', async () => {
  const node = await NodeProcess.start();
  const traffic = new Traffic(
    await node.buyBatch(24),
    [100, 9_000_000, 4096, 70_000, 1, 600_000, 5000, 20_000, 300, 8000, 150_000],
  );
  for (const [round, byte] of seededBytes(20, process.env.SKEP_TEST_SEED ?? 1).entries()) {
    const stop = traffic.start(() => [node], { clients: 4 });
    // Four clients are at four different points whenever one more upload is acknowledged.
    const moment = traffic.acknowledged.size + 1 + (byte % 12);
    await until(() => traffic.acknowledged.size >= moment);
    if (round % 2 === 1)
      process.kill(Number(readFileSync(join(node.dataDir, 'nats', 'server.pid'), 'utf8')), 'SIGKILL');
    await Promise.all([node.kill(), stop()]);
    await node.start();
  }
  expect(traffic.attempts).toBeGreaterThan(traffic.acknowledged.size + 20);
  expect(await traffic.lost([node])).toEqual([]);
  expect(await node.audit()).toMatchObject({ ok: true, nodes: [{ compared: true }] });
  // Short runs of free slots are kept for reuse, and are not punched out.
  await expect
    .poll(async () => diskUse(join(node.dataDir, 'chunks')) / 4096 - (await node.status()).chunks)
    .toBeLessThan(500);
});
