import { collector } from '../../actors/collector/collector.ts';
import { issuer } from '../../actors/issuer/issuer.ts';
import { publisher } from '../../actors/publisher/publisher.ts';
import type { Supervised } from '../../actors/supervisor.ts';
import { supervise } from '../../actors/supervisor.ts';
import { syncer } from '../../actors/syncer/syncer.ts';
import { validator } from '../../actors/validator/validator.ts';
import type { ActorName } from '../../cluster/protocol/roles.ts';
import { canStore } from '../../cluster/protocol/roles.ts';
import type { Config } from '../config/options.ts';
import type { Services } from '../services.ts';
import { nonStoringMember } from './non-storing-member.ts';

/** The actors that run in a process, by name. `stand-in` is what the status calls the non-storing member. */
export type Actors = Partial<Record<ActorName | 'stand-in', Supervised>>;

/** Each actor gets what its own type names, and nothing else of the node. */
export function startActors(services: Services, config: Config, stopping: AbortSignal): Actors {
  const { logger, messenger, ledger, ledgerRunner, localstore, peers, wallet, nodeKey } = services;
  const { archives, chunks, halts, hasher, issuers, logs, replicator, servers } = services;
  const common = { logger, messenger, ledger, localstore };
  const upkeep = { ledgerRunner, retainedRoots: config.retainRoots, expiryWarningMs: config.expiryWarning };
  const presence = { peers, nodeKey, archives, repairAfterMs: config.repairAfter };

  const starters: Record<ActorName, () => Supervised> = {
    validator: () =>
      supervise(validator, {
        ...common,
        ledgerRunner,
        nodeRunner: services.nodeRunner,
        logs,
        halts,
        servers,
        peers,
        chunks,
        wallet,
        nodeKey,
        issuers,
        store: services.store,
        anchorIntervalMs: config.anchorInterval,
        retriever: services.retriever,
        stopping,
        swap: config.swapEnable ? { initialDeposit: config.swapInitialDeposit } : null,
        reserveCapacity: config.reserveCapacity ?? Number.POSITIVE_INFINITY,
      }),
    issuer: () => supervise(issuer, { ...common, ledgerRunner, logs, halts, servers, peers, wallet }),
    publisher: () =>
      supervise(publisher, {
        ...common,
        ledgerRunner,
        hasher,
        issuers,
        replicator,
        wallet,
        messages: services.messages,
        throughput: services.throughput,
        redundancyLevel: config.redundancyLevel,
      }),
    syncer: () =>
      supervise(syncer, {
        ...common,
        ...presence,
        ledgerRunner,
        halts,
        chunks,
        hasher,
        issuers,
        replicator,
        wallet,
        retriever: services.retriever,
        rebuilder: services.rebuilder,
        store: services.store,
        scrubIntervalMs: config.scrubInterval,
      }),
    collector: () =>
      supervise(collector, {
        ...common,
        ...upkeep,
        peers,
        issuers,
        chunks,
        archives,
        nodeKey,
        cacheCapacity: config.cacheCapacity,
        archiveAfterMs: config.archiveAfter,
        archiveStep: config.archiveStep,
      }),
  };
  const actors: Actors = {};
  for (const name of Object.keys(starters) as ActorName[])
    if (messenger.roles.includes(name)) actors[name] = starters[name]();
  if (!canStore(messenger.roles))
    actors['stand-in'] = supervise(nonStoringMember, { ...common, ...upkeep, ...presence });
  return actors;
}
