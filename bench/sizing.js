import { randomBytes } from 'node:crypto';
import { table } from '../dist/cli/terminal/output.js';
import { loadHasher } from '../dist/formats/swarm/hasher.js';
import { chooseOverlayNonce, overlayOf, shareOf } from '../dist/formats/swarm/overlay.js';
import { Placement } from '../dist/rules/ledger/placement.js';
import { cleanupScope } from '../harness/cleanup.js';
import { Cluster } from '../harness/cluster.js';
import { quiet } from './cluster.js';
import { cpuSeconds, MIB, randomPieces, result } from './measure.js';

const MIB_PER_NODE = 128;
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

async function usageOf({ nodes, nats }) {
  const texts = await Promise.all(nodes.map(async (node) => String((await node.succeed('/metrics')).body)));
  const total = (name) =>
    texts
      .flatMap((text) => [...text.matchAll(new RegExp(`^${name}{.*} (\\d+)`, 'gm'))])
      .reduce((sum, [, value]) => sum + Number(value), 0);
  return {
    messages: total('skep_nats_messages_total'),
    bytes: total('skep_nats_bytes_total'),
    nodes: nodes.reduce((sum, { child }) => sum + cpuSeconds(child), 0),
    nats: cpuSeconds(nats.servers[0].child),
  };
}

/** What a MiB costs until the cluster is at rest again. Each node takes in as much, whatever their number. */
async function costWith(count) {
  const cluster = await Cluster.start(count, { hasher: 'native' });
  const batches = await Promise.all(cluster.nodes.map((node) => node.buyBatch(24)));
  const spread = async () => {
    for (const [number, node] of cluster.nodes.entries())
      await node.upload(batches[number], randomPieces(MIB_PER_NODE));
    await quiet(cluster);
    return usageOf(cluster);
  };
  const [warm, after] = [await spread(), await spread()];
  return Object.fromEntries(
    Object.keys(after).map((name) => [name, (after[name] - warm[name]) / (count * MIB_PER_NODE)]),
  );
}

/** An upload of one chunk is three frames, and little but what a frame costs however small it is. */
async function secondsPerFrame() {
  const uploads = 1000;
  const cluster = await Cluster.start(3, { hasher: 'native' });
  const [node] = cluster.nodes;
  const batch = await node.buyBatch(24);
  const round = async () => {
    for (let count = 0; count < uploads; count++) await node.upload(batch, randomBytes(4096));
    await quiet(cluster);
    return (await usageOf(cluster)).nodes;
  };
  const [warm, after] = [await round(), await round()];
  return (after - warm) / uploads / 3;
}

export async function work() {
  const costs = {};
  for (const count of [1, 3, 6]) {
    const cleanUp = cleanupScope();
    costs[count] = await costWith(count).finally(cleanUp);
  }
  const rows = Object.entries(costs).map(([count, { messages, bytes, nodes, nats }]) => [
    count,
    messages.toFixed(1),
    (bytes / MIB).toFixed(2),
    ...[nodes, nodes / count, nats].map((time) => (time * 1000).toFixed(1)),
  ]);
  console.log(
    `\nPer stored MiB\n${table([['NODES', 'NATS MESSAGES', 'NATS MiB', 'CPU ms, ALL NODES', 'EACH NODE', 'NATS SERVER'], ...rows])}\n`,
  );
  console.log(`A frame of one chunk takes at most ${(1000 * (await secondsPerFrame())).toFixed(1)} ms.\n`);
  const [three, six] = [3, 6].map((count) => costs[count].nodes * MIB_PER_NODE);
  return [
    result(
      "One node's processor time, among 6 that store 768 MiB",
      `${six.toFixed(1)} s`,
      `the same share, among 3 that store 384 MiB, ${three.toFixed(1)} s`,
      { ratio: six / three },
    ),
  ];
}

/** Lets members join one by one, as real ones choose their overlays, and looks at where chunks would go. */
export async function placement() {
  await loadHasher();
  const [genesis, replicas] = [randomBytes(32), 3];
  const [members, rows] = [[], []];
  for (const count of [3, 6, 10, 30, 100, 300, 1000]) {
    while (members.length < count) {
      const signer = randomBytes(20);
      const nonce = chooseOverlayNonce(
        signer,
        genesis,
        members.map(({ overlay }) => overlay),
        replicas,
      );
      members.push({ signer, overlay: overlayOf(signer, genesis, nonce), status: 'active', light: false });
    }
    const placed = new Placement(members, replicas);
    const shares = members.map(({ overlay }) => shareOf(placed.areaOf(overlay)));
    const reached = new Set(Array.from({ length: 2048 }, () => placed.replicasOf(randomBytes(32))).flat());
    const neighbours = Math.max(...members.map(({ overlay }) => placed.neighboursOf(overlay).length));
    rows.push([
      count,
      `${(100 * mean(shares)).toFixed(1)}%`,
      (Math.max(...shares) / mean(shares)).toFixed(2),
      neighbours,
      reached.size,
    ]);
  }
  console.log(
    `\n${table([['NODES', 'MEAN SHARE', 'LARGEST / MEAN', 'MOST NEIGHBOURS', 'NODES PER 8 MiB WINDOW'], ...rows])}\n`,
  );
  return [];
}
