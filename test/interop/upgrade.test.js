import { copyFileSync, cpSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { SkepClient } from '../../dist/client/index.js';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import * as workloads from '../chaos/workloads.js';
import { dice, seededBytes } from '../support/data.js';
import { buildRelease1 } from '../support/release-1.js';
import { filesHolding } from '../support/vaults.js';

const PACE_MS = 300;

let old;
beforeAll(async () => {
  old = await buildRelease1();
});

const oldSkep = (node, ...args) => skep([...args, '--api', node.api], { program: old.program });

/** Does all that release 1's client library can, with every answer verified by that library. */
async function useOldLibrary({ api }, genesis, name) {
  const { SkepClient, verifyReceipt, generateIdentity } = old.library;
  const client = new SkepClient({ url: api, genesis });
  const content = Buffer.from(name.repeat(2000));
  const reference = await client.files.put(content);
  expect(Buffer.from(await client.files.get(reference))).toEqual(content);
  const receipt = await client.proofs.fileReceipt(reference);
  await verifyReceipt(receipt, { genesis, content });

  const identity = generateIdentity('ML_DSA_87');
  const streamId = await client.streams.create(name);
  await client.streams.grant(streamId, 'publish', identity.userId);
  await new SkepClient({ url: api, genesis, auth: { identity } }).streams.publish(streamId, { name });
  for await (const { data } of await client.streams.subscribe(streamId, { from: 0 })) {
    expect(data).toEqual({ name });
    break;
  }
  const payee = `0x${'22'.repeat(20)}`;
  const before = await client.token.balanceOf(payee);
  await client.token.transfer(payee, 5n);
  expect(await client.token.balanceOf(payee)).toBe(before + 5n);
  return { receipt, content };
}

/** Keeps every workload going on whichever nodes run. `advance` waits for each to have more acknowledged. */
function keepBusy(cluster, loads, random) {
  let isOver = false;
  const running = Promise.all(
    loads.map(async (load) => {
      // Unpaced, the history grows so fast that each audit takes longer than the one before.
      while (!isOver) await Promise.all([load.once(random.of(cluster.running)), delay(PACE_MS)]);
    }),
  );
  const counts = () => loads.map(({ acknowledged }) => acknowledged.length);
  return {
    async advance() {
      const before = counts();
      await Promise.race([
        running,
        until(() => counts().every((count, index) => count >= before[index] + 5)),
      ]);
    },
    stop() {
      isOver = true;
      return running;
    },
  };
}

test('three nodes of release 1 are replaced under load and then upgraded, and lose nothing', async () => {
  const cluster = await Cluster.start(3, { program: old.program });
  const [first, , last] = cluster.nodes;
  const { genesis } = await first.status();
  const [checkpoint, exported] = [join(scratchFolder(), 'checkpoint'), join(scratchFolder(), 'export')];
  const early = await useOldLibrary(first, genesis, 'before');
  expect((await oldSkep(first, 'checkpoint', checkpoint)).code).toBe(0);
  expect((await oldSkep(first, 'export', exported, '--chunks')).code).toBe(0);
  const random = dice('upgrade');
  const loads = [
    await workloads.files(first, random),
    await workloads.messages(first, 0),
    await workloads.transfers(first),
  ];
  const load = keepBusy(cluster, loads, random);

  const backup = join(scratchFolder(), 'data');
  for (const node of cluster.nodes) {
    await load.advance();
    const refused = await first.skep('upgrade');
    expect([refused.code, refused.stderr]).toEqual([
      1,
      expect.stringMatching(`${node.overlay}.* knows only version 1`),
    ]);
    await node.stop();
    if (node === last) cpSync(node.dataDir, backup, { recursive: true });
    node.program = SKEP;
    await node.start();
    await load.advance();
    await useOldLibrary(node, genesis, `during-${node.overlay.slice(0, 8)}`);
    expect((await oldSkep(node, 'audit', '--json')).json.findings).toEqual([]);
  }

  expect((await first.skep('upgrade', '--check', '--json')).json.rulesVersion).toBe(1);
  expect(await first.skep('upgrade', '--json')).toMatchObject({ code: 0, json: { rulesVersion: 2 } });
  await load.advance();
  await useOldLibrary(last, genesis, 'after');

  // Release 1 refuses the upgraded folder, and halts on a copy from before, where the others pass it over.
  await last.stop();
  const again = await new NodeProcess({ ...last.options, program: old.program }).tryStart();
  expect([again.code, again.stderr]).toEqual([1, expect.stringContaining('A newer Skep wrote')]);
  const stale = new NodeProcess({ ...last.options, 'data-dir': backup, program: old.program });
  await stale.start();
  expect((await stale.status()).problem).toContain('halted');
  await load.advance();
  await useOldLibrary(first, genesis, 'beside-a-halted-node');
  expect((await first.status()).members.find(({ overlay }) => overlay === last.overlay).live).toBe(false);
  await stale.stop();
  await last.start();
  await load.stop();

  const statuses = await cluster.settled();
  expect(statuses.map(({ rulesVersion }) => rulesVersion)).toEqual([2, 2, 2]);
  for (const each of loads) await each.verify(cluster.nodes);
  const trusted = ['--genesis', genesis, '--since', checkpoint, '--json'];
  expect((await first.skep('audit', '--bytes', ...trusted)).json.findings).toEqual([]);
  expect((await skep(['audit', '--archive', exported, ...trusted])).json.findings).toEqual([]);
  const { verifyReceipt } = await import('../../dist/client/index.js');
  await verifyReceipt(early.receipt, { genesis, content: early.content });

  // History replays across the upgrade to one root: in a join, a state sync, a rebuild and a restore.
  const joined = [
    await cluster.add({ program: SKEP }),
    await cluster.add({ program: SKEP, 'state-sync': true }),
  ];
  const [{ stateRoot }] = await cluster.settled();
  for (const node of joined) expect(await node.status()).toMatchObject({ stateRoot, rulesVersion: 2 });
  expect((await first.skep('export', exported, '--chunks')).code).toBe(0);
  await last.stop();
  const rebuilt = await skep([
    'rebuild',
    '--data-dir',
    last.dataDir,
    '--nats-url',
    cluster.nats.url,
    '--json',
  ]);
  const { stateRoot: exportedRoot } = (await skep(['audit', '--archive', exported, ...trusted])).json;
  expect(rebuilt.json.stateRoot).toBe(exportedRoot);
  const restored = scratchFolder();
  cpSync(join(first.dataDir, 'keys'), join(restored, 'keys'), { recursive: true });
  copyFileSync(cluster.options['cluster-key-file'], join(restored, 'keys', 'cluster.key'));
  expect((await skep(['restore', exported, '--data-dir', restored, '--json'])).code).toBe(0);
  const alone = await NodeProcess.start({ 'data-dir': restored });
  expect(await alone.status()).toMatchObject({ stateRoot: exportedRoot, rulesVersion: 2 });
});

test('release 1 does not go on from projections that have passed the upgrade', async () => {
  const node = await NodeProcess.start({ program: old.program });
  const identity = join(scratchFolder(), 'node.json');
  copyFileSync(join(node.dataDir, 'node.json'), identity);
  await node.stop();
  node.program = SKEP;
  await node.start();
  expect((await node.skep('upgrade')).code).toBe(0);
  await node.kill();
  // As after a kill between applying the upgrade and marking the folder.
  copyFileSync(identity, join(node.dataDir, 'node.json'));
  const { code, stderr } = await new NodeProcess({ ...node.options, program: old.program }).tryStart();
  expect([code, stderr]).toEqual([1, expect.stringContaining('The projections have layout 2')]);
});

test("a message of release 1 is erased after the upgrade, and release 1's library reads around it", async () => {
  const node = await NodeProcess.start({ program: old.program });
  const [ours, theirs] = [new SkepClient({ url: node.api }), new old.library.SkepClient({ url: node.api })];
  const streamId = await theirs.streams.create('old');
  const contents = [0, 1, 2, 3].map((number) => seededBytes(100, `old ${number}`));
  await theirs.streams.publishAll(
    streamId,
    contents.map((content) => ({ contentType: 'binary', content })),
  );
  const receipt = await theirs.proofs.messageReceipt({ streamId, position: 0 });
  const erase = (position) => ours.streams.erase(streamId, { position, reason: 'on request' });
  await expect(erase(1)).rejects.toThrow('skep upgrade');

  await node.stop();
  const { api } = await Object.assign(node, { program: SKEP }).start({ 'api-addr': new URL(node.api).host });
  for (const early of [() => erase(1), () => ours.streams.create('secret', { encrypted: true })])
    await expect(early()).rejects.toThrow('skep upgrade');
  await skep(['upgrade', '--api', api]);
  for (const position of [1, 3]) expect((await erase(position)).purged).toBe(true);
  await expect
    .poll(() => contents.map((content) => filesHolding([node.dataDir], content).length))
    .toEqual([1, 0, 1, 0]);

  const read = [];
  for await (const { content } of await theirs.streams.subscribe(streamId, { from: 0, live: false }))
    read.push(content);
  expect(read).toEqual([contents[0], contents[2]]);
  const genesis = await ours.genesis();
  for (const text of [receipt, await theirs.proofs.messageReceipt({ streamId, position: 2 })])
    expect((await old.library.verifyReceipt(text, { genesis })).kind).toBe('message');
  expect((await node.audit()).findings).toEqual([]);
});
