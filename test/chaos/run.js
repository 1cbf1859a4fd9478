// npm run chaos [-- MINUTES SEED]: traffic and faults on three NATS servers and four nodes, all on this machine.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { withCleanup } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { dice } from '../support/data.js';
import { cuttableLink } from '../support/proxy.js';
import { natsFaults, nodeFaults, smallDisk } from './faults.js';
import { files, messages, transfers } from './workloads.js';

const SCRUB_SECONDS = 40;
const OPTIONS = {
  'repair-after': '15s',
  'scrub-interval': `${SCRUB_SECONDS}s`,
  'anchor-interval': '20s',
  'archive-after': '60s',
  'archive-step': 100,
  'cache-capacity': 2000,
};

const [minutes = 10, seed = Date.now() % 1e6] = process.argv.slice(2).map(Number);
const random = dice(`chaos ${seed}`);
const say = (text) => console.log(`${(performance.now() / 1000).toFixed(0).padStart(4)} s  ${text}`);

async function startCluster(disk) {
  const cluster = await Cluster.start(0, { servers: 3, ...OPTIONS });
  for (const folder of [join(disk, 'node'), undefined, undefined, undefined]) {
    const links = await Promise.all(cluster.nats.servers.map(({ port }) => cuttableLink(port)));
    const node = await cluster.add({ 'data-dir': folder, 'nats-url': links.map(({ url }) => url).join() });
    node.links = links;
  }
  await cluster.settled();
  return cluster;
}

/** Each of the faults comes once in every round, in a new order. */
async function inflict(faults, restSeconds, isOver) {
  for (let round = []; !isOver(); ) {
    await delay(1000 * (3 + random.below(restSeconds)));
    if (round.length === 0) round = Object.keys(faults);
    const [name] = round.splice(random.below(round.length), 1);
    const seconds = random.of([1, 3, 8, 20]);
    say(`${name}, for ${seconds} s`);
    const end = await faults[name]();
    await delay(seconds * 1000);
    await end();
  }
}

async function torment(cluster, disk) {
  const [first] = cluster.nodes;
  const workloads = { files: await files(first, random), transfers: await transfers(first) };
  for (const number of [0, 1, 2]) workloads[`messages ${number}`] = await messages(first, number);
  let deadline = performance.now() + minutes * 60_000;
  const isOver = () => performance.now() > deadline;
  const drive = async (workload) => {
    while (!isOver()) await Promise.all([workload.once(random.of(cluster.nodes)), delay(400)]);
  };
  await Promise.all([
    ...[workloads.files, workloads.files, ...Object.values(workloads)].map(drive),
    inflict(nodeFaults(cluster, random, disk), 10, isOver),
    inflict(natsFaults(cluster, random), 60, isOver),
  ]).finally(() => {
    deadline = 0;
  });
  return workloads;
}

async function verify(cluster, workloads) {
  const { nodes } = cluster;
  assert.equal(cluster.running.length, nodes.length, 'A node has exited by itself');
  await cluster.settled();
  for (const [name, workload] of Object.entries(workloads)) {
    assert(
      workload.acknowledged.length > 10 * minutes,
      `Only ${workload.acknowledged.length} ${name} were acknowledged`,
    );
    await workload.verify(nodes);
    say(`All ${workload.acknowledged.length} acknowledged ${name} are there, through every node.`);
  }
  // Those reads have made every node find its flipped bits.
  await cluster.settled();
  const { json, stderr } = await nodes[0].skep('audit', '--bytes', '--json');
  assert.deepEqual(json?.findings, [], stderr);
  assert.deepEqual(
    [json.replication.short, json.nodes.map(({ compared }) => compared)],
    [0, nodes.map(() => true)],
  );
  say(`The audit passes: ${json.entries} entries, and ${json.chunksHashed} copies of chunks hashed.`);
}

async function chaos() {
  say(`Seed ${seed}, ${minutes} minutes.`);
  const disk = smallDisk();
  const cluster = await startCluster(disk);
  try {
    await verify(cluster, await torment(cluster, disk));
    const faults = cluster.nodes
      .flatMap((node) => node.log.split('\n'))
      .filter((line) => /failed and will restart|A request failed/.test(line));
    assert.deepEqual(faults, [], 'An actor or a request met an unexpected error');
  } catch (error) {
    const folder = mkdtempSync(join(tmpdir(), 'skep-chaos-'));
    for (const [number, node] of cluster.nodes.entries())
      writeFileSync(join(folder, `node-${number}.log`), node.log);
    for (const { name, child } of cluster.nats.servers)
      writeFileSync(join(folder, `${name}.log`), child.stderr);
    say(`FAILED. The logs are in ${folder}.`);
    throw error;
  }
}

if (process.env.SKEP_CHAOS_NAMESPACE) {
  await withCleanup(chaos);
  say('Nothing was lost.');
} else {
  const env = { ...process.env, SKEP_CHAOS_NAMESPACE: '1' };
  const { status, error } = spawnSync('unshare', ['--map-root-user', '--mount', ...process.argv], {
    stdio: 'inherit',
    env,
  });
  if (error) console.error('Filling a disk takes Linux, with "unshare" and user namespaces.');
  process.exitCode = status ?? 1;
}
