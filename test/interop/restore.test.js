import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { flagsOf, skep } from '../../harness/node.js';
import { collect } from '../../src/base/collections.ts';
import { verifyReceipt } from '../../src/client/index.ts';
import { seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';
import { flipByte, streamsOf } from '../support/streams.js';

const SHARDS = { 'stamp-shards': 1, 'message-shards': 1, replicas: 2 };

/** Files and messages, each in an entry of its own. The result checks that all are there. */
async function fill(node, rounds) {
  const [client, batch] = [clientOf(node), await node.buyBatch()];
  const streamId = await client.streams.create('kept');
  const files = [];
  for (let round = 0; round < rounds; round++) {
    const content = seededBytes(round === 0 ? 9_000_000 : 20_000, round);
    files.push([await node.upload(batch, content), content]);
    await client.streams.publish(streamId, round);
    await client.token.burn(1n);
  }
  const expectWhole = async (through) => {
    for (const [reference, content] of files)
      expect((await through.download(reference, { 'swarm-cache': 'false' })).equals(content)).toBe(true);
    const messages = await collect(
      await clientOf(through).streams.subscribe(streamId, { from: 0, live: false }),
    );
    expect(messages.map(({ data }) => data).slice(0, rounds)).toEqual([...Array(rounds).keys()]);
  };
  return { batch, streamId, files, expectWhole };
}

test('old entries move to archives, and reading, rebuilding, joining and draining work across that', async () => {
  const cluster = await Cluster.start(2, { ...SHARDS, 'archive-after': '300ms', 'archive-step': 10 });
  const [first, second] = cluster.nodes;
  const { files, expectWhole } = await fill(first, 14);
  const { manager, nameOf } = await streamsOf(cluster.nats.url);
  for (const log of ['ledger', 'stamps-0', 'messages-0', `node-${first.overlay}`]) {
    await expect
      .poll(async () => (await manager.streams.info(nameOf(log))).state.first_seq)
      .toBeGreaterThan(8);
  }

  const archive = join(second.dataDir, 'archive');
  const rotten = join(archive, 'ledger.0.0.data');
  writeFileSync(rotten, flipByte(readFileSync(rotten), 40), { flag: 'r+' });
  await expect.poll(() => readdirSync(archive)).toContain('ledger.1.index');

  await first.stop();
  rmSync(join(first.dataDir, 'projections'), { recursive: true });
  const [, third] = await Promise.all([first.start(), cluster.add()]);
  expect((await third.skep('member', 'drain', second.overlay)).code).toBe(0);
  expect(await second.child.exited).toBe(0);
  await cluster.settled();
  expect((await third.audit()).findings).toEqual([]);

  // It never saw these entries in a stream.
  const client = clientOf(third);
  const receipt = await client.proofs.fileReceipt(files[1][0]);
  expect(
    await verifyReceipt(receipt, { genesis: await client.genesis(), content: files[1][1] }),
  ).toMatchObject({ checkpoint: { members: 2 } });
  await first.stop();
  await expectWhole(third);
});

test("a destroyed cluster comes back from an export, with its nodes' keys or without", async () => {
  const cluster = await Cluster.start(3, SHARDS);
  const { batch, streamId, files, expectWhole } = await fill(cluster.nodes[0], 3);
  const receipt = await clientOf(cluster.nodes[1]).proofs.fileReceipt(files[0][0]);
  const [{ stateRoot, genesis }] = await cluster.settled();
  const folder = scratchFolder();
  expect((await cluster.nodes[2].skep('export', folder, '--chunks')).code).toBe(0);
  await Promise.all([...cluster.nodes, ...cluster.nats.servers].map((process) => process.kill()));
  expect(await verifyReceipt(receipt, { genesis, content: files[0][1] })).toMatchObject({
    checkpoint: { witnesses: { length: 3 } },
  });

  /** Into new folders and a new NATS. Each folder gets one of these nodes' keys, and nothing else. */
  async function restored(lostNodes) {
    const nats = await startNats();
    const options = { 'nats-url': nats.url, 'cluster-key-file': cluster.options['cluster-key-file'] };
    const folders = [];
    for (const lost of lostNodes) {
      const dataDir = scratchFolder();
      if (lost) cpSync(join(lost.dataDir, 'keys'), join(dataDir, 'keys'), { recursive: true });
      const { json } = await skep([
        'restore',
        folder,
        ...flagsOf({ ...options, 'data-dir': dataDir, genesis }),
        '--json',
      ]);
      expect(json).toMatchObject({ stateRoot, node: { missing: 0, replaced: lost ? 0 : 3 } });
      folders.push(dataDir);
    }
    const revived = Object.assign(new Cluster(), { nats, options });
    await Promise.all(folders.map((dataDir) => revived.add({ 'data-dir': dataDir })));
    return revived;
  }
  async function expectWorking(revived) {
    const node = revived.nodes.at(-1);
    await expectWhole(node);
    expect(String(await revived.nodes[0].download(await node.upload(batch, 'goes on')))).toBe('goes on');
    expect(await clientOf(node).streams.publish(streamId, 'goes on')).toEqual({ position: 3 });
    expect((await node.skep('audit', '--bytes', '--json')).json.findings).toEqual([]);
    await Promise.all(revived.nodes.map((each) => each.kill()));
  }

  const same = await restored(cluster.nodes);
  expect((await same.settled())[0].stateRoot).toBe(stateRoot);
  await expectWorking(same);

  const replaced = await restored([null]);
  await replaced.add();
  await replaced.settled();
  await expectWorking(replaced);
});
