import { hex, keccak256, parseHex } from '../../base/bytes.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import { proximity } from '../../formats/swarm/chunk.ts';
import { BINS, storageRadiusOf } from '../../formats/swarm/overlay.ts';
import { syncProgressOf } from '../../node/monitoring/status.ts';
import type { Services } from '../../node/services.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { Tenant } from '../../rules/ledger/vaults/directory.ts';
import { tenantOf } from '../http/access.ts';
import { param } from '../http/requests.ts';
import { forTenants, type Routes } from '../http/routes.ts';
import { currentBlock } from './batches.ts';
import { pssKeyFor, publisherKeyFor } from './caller-keys.ts';
import { peerNotFound } from './settlement-routes.ts';

/** Bee's view of a node among its peers. A peer is another member, and is connected while it is heard. */
export const topologyRoutes: Routes = {
  'GET /addresses': forTenants((node, request) => {
    const tenant = tenantOf(request);
    return {
      ...(tenant ? addressesOfTenant(tenant) : addressesOfNode(node)),
      publicKey: hex(publisherKeyFor(node, request).compressedPublicKey),
      pssPublicKey: hex(pssKeyFor(node, request).compressedPublicKey),
    };
  }),

  'GET /peers': ({ services }) => ({
    peers: livePeersOf(services).map(({ overlay, light }) => ({ address: hex(overlay), fullNode: !light })),
  }),

  'GET /topology': ({ services }) => {
    const { peers, ledger, messenger } = services;
    const full = peers.others.filter(({ light }) => !light);
    const bins = Array.from({ length: BINS }, (_, bin) =>
      full.filter(({ overlay }) => proximity(overlay, peers.overlay) === bin),
    );
    const { population, connected } = binOf(services, full);
    return {
      baseAddr: hex(peers.overlay),
      population,
      connected,
      timestamp: new Date().toISOString(),
      nnLowWatermark: ledger.cluster.replicas,
      depth: radiusOf(services),
      reachability: 'Private',
      networkAvailability: messenger.bus.connected ? 'Available' : 'Unavailable',
      bins: Object.fromEntries(bins.map((members, bin) => [`bin_${bin}`, binOf(services, members)])),
      lightNodes: binOf(
        services,
        peers.others.filter(({ light }) => light),
      ),
    };
  },

  'POST /pingpong/:peer': async ({ services: { peers, ledger } }, request) => {
    const overlay = parseHex(param(request, 'peer'), 32, 'overlay address');
    if (!ledger.roster.find(overlay)) throw peerNotFound(overlay);
    const sentAt = performance.now();
    await peers.ask(overlay, SYNCER.ping, {});
    return { rtt: `${(performance.now() - sentAt).toFixed(3)}ms` };
  },

  'GET /reservestate': async ({ services }) => {
    const radius = radiusOf(services);
    return {
      radius,
      storageRadius: radius,
      commitment: await commitmentOf(services),
      reserveCapacityDoubling: 0,
    };
  },

  'GET /status': async ({ services }) => {
    const { peers, ledger, localstore, messenger } = services;
    const radius = radiusOf(services);
    const neighbours = ledger.roster.placement
      .neighboursOf(peers.overlay)
      .filter(({ overlay }) => peers.isLive(overlay));
    return {
      overlay: hex(peers.overlay),
      proximity: 256,
      beeMode: ledger.roster.find(peers.overlay)?.light ? 'light' : 'full',
      reserveSize: localstore.reserveSize,
      reserveSizeWithinRadius: localstore.totals.binSizes.slice(radius).reduce((sum, size) => sum + size, 0),
      pullsyncRate: (await syncProgressOf(services)).pulledPerMinute / 60,
      storageRadius: radius,
      connectedPeers: livePeersOf(services).length,
      neighborhoodSize: neighbours.length + 1,
      batchCommitment: await commitmentOf(services),
      isReachable: messenger.bus.connected,
      lastSyncedBlock: currentBlock(services),
      committedDepth: radius,
      isWarmingUp: false,
    };
  },
};

function addressesOfNode({ services: { peers, nodeKey, wallet, messenger }, natsUrl }: SkepNode): object {
  return {
    overlay: hex(peers.overlay),
    underlay: natsUrl
      .split(',')
      .map((url) => `${url}/${messenger.bus.subject('syncer', hex(peers.overlay))}`),
    ethereum: hex(nodeKey.address),
    chain_address: hex(wallet.address),
    nodePublicKey: hex(nodeKey.compressedPublicKey),
  };
}

/** A tenant learns nothing about members. Senders take a PSS target from the overlay, and any will do here. */
function addressesOfTenant({ account }: Tenant): object {
  return {
    overlay: hex(keccak256(account)),
    underlay: [],
    ethereum: hex(account),
    chain_address: hex(account),
  };
}

function livePeersOf({ peers }: Services): Member[] {
  return peers.others.filter(({ overlay }) => peers.isLive(overlay));
}

export function radiusOf({ ledger, peers }: Services): number {
  const area = ledger.roster.placement.areaOf(peers.overlay);
  return area ? storageRadiusOf(area) : 0;
}

function binOf(
  { peers }: Services,
  members: Member[],
): { population: number; connected: number } & Record<string, unknown> {
  const listed = (live: boolean): { address: string }[] =>
    members
      .filter(({ overlay }) => peers.isLive(overlay) === live)
      .map(({ overlay }) => ({ address: hex(overlay) }));
  const connectedPeers = listed(true);
  return {
    population: members.length,
    connected: connectedPeers.length,
    connectedPeers,
    disconnectedPeers: listed(false),
  };
}

/** The chunks that all live batches could pay for. */
async function commitmentOf({ ledger }: Services): Promise<number> {
  let chunks = 0;
  for await (const { depth, expired } of ledger.batches()) chunks += expired ? 0 : 2 ** depth;
  return chunks;
}
