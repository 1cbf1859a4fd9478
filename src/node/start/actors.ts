import { collector } from '../../actors/collector/collector.ts';
import { issuer } from '../../actors/issuer/issuer.ts';
import { publisher } from '../../actors/publisher/publisher.ts';
import { type Supervised, supervise } from '../../actors/supervisor.ts';
import { syncer } from '../../actors/syncer/syncer.ts';
import { validator } from '../../actors/validator/validator.ts';
import { type ActorName, canStore } from '../../cluster/protocol/roles.ts';
import type { Config } from '../config/options.ts';
import type { Services } from '../services.ts';
import { nonStoringMember } from './non-storing-member.ts';

/** The actors that run in a process, by name. */
export type Actors = Partial<Record<ActorName | 'stand-in', Supervised>>;

export function startActors(services: Services, config: Config): Actors {
  const input = {
    ...services,
    anchorIntervalMs: config.anchorInterval,
    reserveCapacity: config.reserveCapacity ?? Number.POSITIVE_INFINITY,
    repairAfterMs: config.repairAfter,
    scrubIntervalMs: config.scrubInterval,
    cacheCapacity: config.cacheCapacity,
    retainedRoots: config.retainRoots,
    expiryWarningMs: config.expiryWarning,
    archiveAfterMs: config.archiveAfter,
    archiveStep: config.archiveStep,
  };
  const {
    logger,
    messenger: { roles },
  } = services;
  const starters = {
    validator: () => supervise(validator, input, logger),
    issuer: () => supervise(issuer, input, logger),
    publisher: () => supervise(publisher, input, logger),
    syncer: () => supervise(syncer, input, logger),
    collector: () => supervise(collector, input, logger),
  };
  const actors: Actors = {};
  for (const name of Object.keys(starters) as ActorName[])
    if (roles.includes(name)) actors[name] = starters[name]();
  if (!canStore(roles)) actors['stand-in'] = supervise(nonStoringMember, input, logger);
  return actors;
}
