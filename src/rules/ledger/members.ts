import { hex, hex0x } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { CommandOf } from '../../events/commands.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { MEMBER_SLOTS } from '../../formats/ethereum/contracts.ts';
import { packedWord } from '../../formats/ethereum/storage-layout.ts';
import { overlayOf } from '../../formats/swarm/overlay.ts';
import type { StateSlots } from './history.ts';
import { type Execution, type LedgerState, type Member, ruleBroken } from './state.ts';

export const MEMBERS_MAX = 4096;

export function isCurrent({ status }: Member): boolean {
  return status !== 'left' && status !== 'removed';
}

/** Whether chunks are placed on this member. */
export function isStoring({ status, light }: Member): boolean {
  return status === 'active' && !light;
}

/** The ledger indexes at which a member joined and ended, or 0. */
export const tenureWord = packedWord({ joined: 6, ended: 6, storing: 1 });

export async function tenureOf(
  state: StateSlots,
  signer: Buffer,
): Promise<ReturnType<typeof tenureWord.unpack>> {
  return tenureWord.unpack(await state.read('members', MEMBER_SLOTS.tenure(signer)));
}

export async function join(
  execution: Execution,
  { signer, overlayNonce, light, checkpointKey }: CommandOf<'Join'>,
): Promise<void> {
  const { cluster, members } = execution.state;
  if (!execution.sender.equals(cluster.wallet)) {
    throw new Refusal('not_permitted', 'Only the cluster key admits members. Check --cluster-key-file.');
  }
  if (signer.equals(cluster.wallet) || members.some((member) => member.signer.equals(signer))) {
    throw new Refusal('not_permitted', `Key ${hex0x(signer)} is already in use. A new node needs its own.`);
  }
  const overlay = overlayOf(signer, cluster.genesis, overlayNonce);
  const current = members.filter(isCurrent);
  if (current.length >= MEMBERS_MAX) {
    throw new Refusal('not_permitted', `A cluster has at most ${MEMBERS_MAX} members. Remove one first.`);
  }
  if (current.some((member) => member.overlay.readUInt32BE(0) === overlay.readUInt32BE(0))) {
    throw ruleBroken('two overlay addresses share their first 32 bits');
  }
  await execution.emit({ type: 'MemberJoined', signer, overlay, light, checkpointKey });
}

export async function depart(
  execution: Execution,
  { type, overlay }: CommandOf<'Drain' | 'Remove'>,
): Promise<void> {
  const {
    state: { cluster, members },
    sender,
  } = execution;
  const member = members.find((candidate) => isCurrent(candidate) && candidate.overlay.equals(overlay));
  if (!member)
    throw new Refusal('not_found', `No member has the overlay ${hex(overlay)}. See "skep member list".`);
  if (!sender.equals(cluster.admin) && !(type === 'Drain' && sender.equals(member.signer))) {
    throw new Refusal(
      'not_permitted',
      `That takes the admin, ${hex0x(cluster.admin)}. Sign with --key-file.`,
    );
  }
  if (type === 'Drain' && member.status === 'draining') {
    throw new Refusal('not_permitted', 'That member is already draining. See "skep member list".');
  }
  if (!member.light && !members.some((other) => other !== member && isStoring(other))) {
    throw new Refusal('not_permitted', 'That is the last member that stores chunks. Add another first.');
  }
  await execution.emit({ type: type === 'Drain' ? 'MemberDraining' : 'MemberRemoved', overlay });
}

/** These events have no command: the entry's signer vouches for them. */
export function checkPresence(
  { cluster, members, entry }: Pick<LedgerState, 'cluster' | 'members'> & { entry: { signer: Buffer } },
  { type, overlay }: LedgerEvent<'MemberLeft' | 'MemberAbsent' | 'MemberReturned'>,
): Refusal | null {
  const member = members.find((candidate) => candidate.overlay.equals(overlay));
  if (!member) return ruleBroken('it names no member');
  const bySelf = member.signer.equals(entry.signer);
  if (type === 'MemberAbsent') {
    if (bySelf || !isStoring(member)) return ruleBroken('only another storing member can be found absent');
    // Otherwise uploads would be acknowledged with fewer copies than the cluster promises.
    const hasSuccessor = members.filter(isStoring).length > cluster.replicas;
    return hasSuccessor ? null : ruleBroken('no member is left to take the place of the absent one');
  }
  const needed = type === 'MemberLeft' ? 'draining' : 'absent';
  return bySelf && member.status === needed
    ? null
    : ruleBroken(`only the ${needed} member itself may say so`);
}

export const STATUS_AFTER = {
  MemberDraining: 'draining',
  MemberRemoved: 'removed',
  MemberLeft: 'left',
  MemberAbsent: 'absent',
  MemberReturned: 'active',
} as const satisfies Record<string, Member['status']>;
