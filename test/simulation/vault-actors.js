import { Releases } from '../../dist/actors/collector/releases.js';
import { Erasures } from '../../dist/actors/issuer/erasures.js';
import { LifecycleSweeps, lifecycleEndpoints } from '../../dist/actors/issuer/vaults/lifecycle.js';
import { multipartEndpoints } from '../../dist/actors/issuer/vaults/multiparts.js';
import { objectEndpoints } from '../../dist/actors/issuer/vaults/objects.js';
import { vaultUploadEndpoints } from '../../dist/actors/issuer/vaults/uploads.js';
import { VaultAccess } from '../../dist/actors/issuer/vaults/vault-access.js';
import { ObjectBundler } from '../../dist/actors/publisher/object-bundler.js';
import { ObjectUpload } from '../../dist/actors/publisher/object-upload.js';
import { chunkEndpoints } from '../../dist/actors/validator/chunk-commands.js';
import { proofEndpoints } from '../../dist/actors/validator/log-proofs.js';
import { Issuers, LogServers } from '../../dist/cluster/log-servers.js';
import { endpointsOf } from '../../dist/cluster/protocol/endpoint.js';
import { COLLECTOR, PUBLISHER, VALIDATOR } from '../../dist/cluster/protocol/endpoints.js';
import { stampedChunks } from '../../dist/cluster/protocol/stamped-chunks.js';
import { LeafPool } from '../../dist/formats/swarm/leaves.js';
import { VERSION_ID_BYTES } from '../../dist/formats/vaults/names.js';
import { hasher } from './contents.js';
import { networkOf } from './network.js';

/** The syncer's push, without the signatures by which members know one another. */
const PUSH = endpointsOf('syncer')('push', { stamped: stampedChunks }, {});

/** Both members are replicas, and a majority of two is both. */
function replicatorOver(peers, ledger) {
  return {
    replicate: (stamped) =>
      Promise.all(ledger.roster.all.map(({ overlay }) => peers.ask(overlay, PUSH, { stamped }))),
  };
}

/** Adds to a member's services what its actors do for vaults: the real steps, without statecharts or timers. */
export function withVaultActors(member, life, services) {
  const { ledger, ledgerRunner, localstore, chunks } = services;
  const { messenger, peers } = networkOf(member, life, { overlay: localstore.overlay, ledger });
  const servers = new LogServers(ledger, peers);
  const deps = {
    ...services,
    messenger,
    peers,
    servers,
    issuers: new Issuers(ledger, servers),
    replicator: replicatorOver(peers, ledger),
    hasher,
    wallet: member.world.wallet,
    nodeKey: member.nodeKey,
    throughput: { uploaded: 0 },
  };
  const { signal } = new AbortController();
  const [access, releases, underWay] = [new VaultAccess(deps), new Releases(deps), new Set()];
  const host = { signal, pool: new LeafPool(), objectBundler: new ObjectBundler(deps) };

  async function putObject(order, { id, leavesPerWindow }) {
    const upload = new ObjectUpload(deps, { ...host, leavesPerWindow: () => leavesPerWindow }, order);
    underWay.add(Object.assign(upload, { id }));
    return upload.run().finally(() => underWay.delete(upload));
  }

  async function collectReleased() {
    await ledgerRunner.sync();
    await releases.round(signal);
    return { hasSetAside: false };
  }

  async function takePush({ stamped: { postage, bodies } }) {
    await chunks.stage(bodies, (ticket) =>
      messenger.ask(VALIDATOR.store, { ticket, postage, deferred: false }),
    );
    return {};
  }

  const handlers = new Map([
    ...vaultUploadEndpoints(access),
    ...objectEndpoints(access),
    ...multipartEndpoints(access),
    ...lifecycleEndpoints(access),
    ...new Erasures(deps, null).endpoints,
    ...chunkEndpoints(deps, null, () => {}),
    ...proofEndpoints(deps),
    [COLLECTOR.erase, collectReleased],
    [
      PUBLISHER.isUploading,
      ({ uploadId }) => ({ uploading: [...underWay].some(({ id }) => id.equals(uploadId)) }),
    ],
    [PUSH, takePush],
  ]);
  const sweep = () => new LifecycleSweeps(access, () => member.world.newId(VERSION_ID_BYTES)).round(signal);
  return { ...deps, handlers, putObject, collectReleased, sweep };
}
