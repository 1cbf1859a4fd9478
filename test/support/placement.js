import { expect } from 'vitest';

/** The chunks that are not on exactly their nearest nodes, worked out here by plain XOR distance. */
async function misplaced(nodes, replicas) {
  const reserves = await Promise.all(nodes.map(async (node) => new Set(await node.chunks('reserve'))));
  const overlays = nodes.map(({ overlay }) => BigInt(`0x${overlay}`));
  return [...new Set(reserves.flatMap((reserve) => [...reserve]))].filter((address) => {
    const distances = overlays.map((overlay) => overlay ^ BigInt(`0x${address}`));
    const isReplica = (distance) => distances.filter((other) => other < distance).length < replicas;
    return distances.some((distance, index) => isReplica(distance) !== reserves[index].has(address));
  });
}

export async function expectPlacement(nodes, replicas = 3) {
  await expect
    .poll(async () => (await misplaced(nodes, replicas)).length, { interval: 500, timeout: 90_000 })
    .toBe(0);
}
