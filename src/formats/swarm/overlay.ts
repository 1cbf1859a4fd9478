import { keccak256, word } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { PROXIMITY_MAX, proximity } from './chunk.ts';

// Overlay addresses in one cluster differ within their first 32 bits, so those bits decide all
// XOR distances here.

export const BINS = PROXIMITY_MAX + 1;

/** As in Bee, with the cluster's genesis hash in place of the network id. */
export function overlayOf(signer: Buffer, genesis: Buffer, nonce: Buffer): Buffer {
  return keccak256(signer, genesis, nonce);
}

/** How many of the others lie in each Kademlia bin of `base`. */
function binPopulations(base: Buffer, overlays: readonly Buffer[]): number[] {
  const populations = new Array<number>(BINS).fill(0);
  for (const overlay of overlays) {
    const bin = proximity(base, overlay);
    if (!overlay.equals(base)) populations[bin] = at(populations, bin) + 1;
  }
  return populations;
}

/**
 * The addresses for which a node is among the `replicas` nearest. Where an address differs from the
 * node at bit i, everyone in the node's bin i is nearer, so bin populations say it all. They are capped
 * at `replicas`, so that a change far away leaves the area as it is.
 */
export type Area = { overlay: Buffer; replicas: number; populations: number[] };

export function areaOf(overlay: Buffer, overlays: readonly Buffer[], replicas: number): Area {
  const populations = binPopulations(overlay, overlays).map((count) => Math.min(count, replicas));
  return { overlay, replicas, populations: populations.slice(0, populations.findLastIndex(Boolean) + 1) };
}

export function areaContains(area: Area | null, address: Buffer): boolean {
  if (!area) return false;
  const differences = area.overlay.readUInt32BE(0) ^ address.readUInt32BE(0);
  let nearer = 0;
  for (let bin = 0; bin < area.populations.length; bin++) {
    if ((differences << bin) >>> 31) nearer += at(area.populations, bin);
  }
  return nearer < area.replicas;
}

/** Whether every address at this proximity to the node lies in its area. */
export function areaCoversBin(area: Area | null, bin: number): boolean {
  return area !== null && area.populations.slice(bin).reduce((sum, count) => sum + count, 0) < area.replicas;
}

export function isSameArea(one: Area | null, other: Area | null): boolean {
  return one?.populations.join() === other?.populations.join();
}

/** The fraction of all addresses that lie in the area. */
export function shareOf({ populations, replicas }: Area): number {
  let chances: number[] = Array.from({ length: replicas }, (_, nearer) => (nearer === 0 ? 1 : 0));
  for (const population of populations) {
    chances = chances.map((chance, nearer, before) => (chance + (before[nearer - population] ?? 0)) / 2);
  }
  return chances.reduce((sum, chance) => sum + chance, 0);
}

/** The least proximity to the node that an address in its area can have. */
export function storageRadiusOf({ populations, replicas }: Area): number {
  const radius = populations.findIndex((population) => population < replicas);
  return radius < 0 ? populations.length : radius;
}

/**
 * Finds a nonce whose overlay halves the largest stretch of address space that one member has to
 * itself. Among equals it relieves the member with the largest share of chunks.
 */
export function chooseOverlayNonce(
  signer: Buffer,
  genesis: Buffer,
  overlays: readonly Buffer[],
  replicas: number,
): Buffer {
  const [crowded] = overlays
    .map((overlay) => areaOf(overlay, overlays, replicas))
    .map((area) => ({ ...area, share: shareOf(area), halvings: area.populations.filter(Boolean).length }))
    .sort((one, other) => one.halvings - other.halvings || other.share - one.share);
  if (!crowded) return word(0);
  // Departures leave empty bins. Filling one keeps overlays short of common prefixes, and mining quick.
  const emptyBin = crowded.populations.indexOf(0);
  const bin = emptyBin < 0 ? crowded.populations.length : emptyBin;
  for (let nonce = 0; ; nonce++) {
    if (proximity(overlayOf(signer, genesis, word(nonce)), crowded.overlay) === bin) return word(nonce);
  }
}
