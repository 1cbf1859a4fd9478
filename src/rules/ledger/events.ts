import type { Refusal } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import { type LedgerEvent, ledgerEvent } from '../../events/ledger.ts';
import { checkAttestation } from './attestations.ts';
import { checkExpiry } from './batches.ts';
import { checkAnnouncedErasures, checkLogEvent, checkPurgeEvent } from './logs.ts';
import { checkPresence } from './members.ts';
import { type LedgerState, ruleBroken } from './state.ts';
import { checkJoin } from './streams/readers.ts';
import { checkJumpEvent } from './vaults/jumps.ts';

// Which events may stand in the ledger, and who may write them.

/** An event that has no command: the member that signs the entry vouches for it. */
export type Observation = Exclude<LedgerEvent, { type: 'ClusterFounded' | 'CommandApplied' }>;

/** Returns the event, if it may stand in the ledger's first entry. */
export function foundingEvent(
  event: LedgerEvent,
  { isFounded }: { isFounded: boolean },
): LedgerEvent<'ClusterFounded'> | Refusal {
  return event.type === 'ClusterFounded' && !isFounded ? event : ruleBroken('genesis stands first and alone');
}

export function foundedState<State>(state: State | null): State | Refusal {
  return state ?? ruleBroken('nothing comes before genesis');
}

/**
 * The cluster key founds the cluster, starts it on the newest rules and admits members. Members write the
 * rest.
 */
export function checkSigner({ entry, cluster, members }: LedgerState, event: LedgerEvent): Refusal | null {
  const effect = event.type === 'CommandApplied' ? event.effects[0]?.type : null;
  const isFounders = effect === 'MemberJoined' || (effect === 'RulesUpgraded' && members.length === 0);
  if (isFounders || !entry.signer.equals(cluster.wallet)) return null;
  return ruleBroken('the cluster key signs entries only to found the cluster and to admit members');
}

/** Replay runs a command again, and must come to the very same effects. */
export function checkEffects(event: LedgerEvent, decided: LedgerEvent): Refusal | null {
  if (encode(ledgerEvent, decided).equals(encode(ledgerEvent, event))) return null;
  return ruleBroken('it does not follow from its command');
}

/** Returns the event, if the state bears it out. */
export async function checkObservation(
  state: LedgerState,
  event: Observation | LedgerEvent<'ClusterFounded'>,
): Promise<Observation | Refusal> {
  switch (event.type) {
    case 'ClusterFounded':
      return ruleBroken('a cluster is founded once');
    case 'BatchExpired':
      return (await checkExpiry(state, event.batchId)) ?? event;
    case 'LogAnchored':
    case 'LogArchived':
    case 'LogTrimmed':
      return (await checkLogEvent(state, event)) ?? event;
    case 'ErasuresAnnounced':
      return (await checkAnnouncedErasures(state, event)) ?? event;
    case 'PurgeAnnounced':
    case 'LogPurged':
      return (await checkPurgeEvent(state, event)) ?? event;
    case 'ReaderJoined':
      return (await checkJoin(state, event)) ?? event;
    case 'ClockJumped':
    case 'JumpConfirmed':
      return (await checkJumpEvent(state, event)) ?? event;
    case 'CheckpointCosigned':
    case 'CheckpointTimestamped':
      return (await checkAttestation(state, event)) ?? event;
    case 'MemberLeft':
    case 'MemberAbsent':
    case 'MemberReturned':
      return checkPresence(state, event) ?? event;
  }
}
