import { hex, hex0x } from '../../base/bytes.ts';
import type { Refusal } from '../../base/refusal.ts';
import { isRefusal } from '../../base/refusal.ts';
import { VERSION } from '../../base/version.ts';
import type { ActorName } from '../../cluster/protocol/roles.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import { shareOf } from '../../formats/swarm/overlay.ts';
import { isStoring } from '../../rules/ledger/members.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { Lapse, Lapses } from '../batches/lapses.ts';
import type { Config } from '../config/options.ts';
import { type GameStatus, gameStatusOf } from '../incentives/game-status.ts';
import type { Services } from '../services.ts';
import type { Actors } from '../start/actors.ts';
import type { HeldJump } from '../time/held-jump.ts';
import type { AttestationStatus, Attester } from '../witnessing/attester.ts';
import { type Losses, lossesOf } from './losses.ts';
import type { UploadHealth } from './upload-health.ts';

export type MemberStatus = {
  overlay: string;
  signer: string;
  status: Member['status'];
  light: boolean;
  live: boolean;
  roles: readonly ActorName[];
  /** The fraction of all chunks that it holds a copy of. */
  share: number;
  /** As last heard. Null if it has not been heard from. */
  reserve: number | null;
};

export type Status = {
  version: string;
  /** The version of the rules that is in force. */
  rulesVersion: number;
  cluster: string;
  genesis: string;
  overlay: string;
  wallet: string;
  stateRoot: string;
  ledgerSize: number;
  chunks: number;
  reserve: number;
  gcSize: number;
  unsynced: number;
  /** Paid chunks that are damaged on this node, or were lost with removed members. */
  lost: number;
  losses: Losses;
  indexDigest: string;
  members: MemberStatus[];
  replicas: number;
  underReplicated: number;
  /** Batches that run out within --expiry-warning, soonest first. */
  expiringBatches: string[];
  /** Batches with files that expired in the last 30 days, latest first. */
  lapsedBatches: Lapse[];
  /** Why --renew-batches cannot renew what is due, or null. */
  renewalProblem: string | null;
  heldJump: HeldJump | null;
  /** The storage game. Null while no member has a stake. */
  game: GameStatus | null;
  hasher: string;
  natsUrl: string;
  /** Null if the node has no S3 API. */
  s3Url: string | null;
  dataDir: string;
  /** The witnesses and the authority that this node asks. Null without any. */
  attestation: AttestationStatus | null;
  /** Why the node takes no writes, or null. */
  problem: string | null;
  actors: Record<string, { state: unknown; children: Record<string, unknown>; restarts: number }>;
};

/** What a status is made from. */
export interface ReportingNode {
  readonly services: Services;
  readonly actors: Actors;
  readonly config: Config;
  readonly natsUrl: string;
  readonly s3Url: string | null;
  readonly lapses: Lapses;
  readonly attester: Attester | null;
  readonly uploadHealth: UploadHealth;
  readonly obstacle: Refusal | null;
  freshenLedger(): Promise<void>;
}

export async function statusOf(node: ReportingNode): Promise<Status> {
  await node.freshenLedger();
  const { services } = node;
  const { ledger, localstore, peers, hasher } = services;
  const now = services.messenger.bus.clock.now();
  const [{ backlog }, losses, lapsedBatches, renewalProblem = null] = await Promise.all([
    syncProgressOf(services),
    lossesOf(services),
    node.lapses.recent(),
    services.renewal?.problemAt(now),
  ]);
  const expiring = await ledger.dueBatchIds(now + node.config.expiryWarning, 100);
  const { chunks, gcSize, unsynced, lost } = localstore.totals;
  const { name, wallet, replicas } = ledger.cluster;
  return {
    version: VERSION,
    rulesVersion: ledger.rulesVersion,
    cluster: name,
    genesis: hex(ledger.genesis),
    overlay: hex(peers.overlay),
    wallet: hex0x(wallet),
    stateRoot: hex0x(ledger.stateRoot),
    ledgerSize: ledger.size,
    chunks,
    reserve: localstore.reserveSize,
    gcSize,
    unsynced,
    lost: lost + losses.withRemovedMembers,
    losses,
    indexDigest: hex(localstore.indexDigest),
    members: membersOf(services),
    replicas,
    underReplicated: peers.others.reduce((sum, member) => sum + missingCopiesOf(services, member), backlog),
    expiringBatches: expiring.map(hex),
    lapsedBatches,
    renewalProblem,
    heldJump: services.timekeeper.heldJump,
    game: await gameStatusOf(services),
    attestation: (await node.attester?.status()) ?? null,
    hasher: hasher.name,
    natsUrl: node.natsUrl,
    s3Url: node.s3Url,
    dataDir: node.config.dataDir,
    problem: (node.obstacle ?? node.uploadHealth.missingMembers)?.message ?? null,
    actors: Object.fromEntries(
      Object.entries(node.actors).map(([actor, { state, children, restarts }]) => [
        actor,
        { state, children, restarts },
      ]),
    ),
  };
}

export function membersOf({ ledger, localstore, peers }: Services): MemberStatus[] {
  const { current, placement } = ledger.roster;
  return current.map(({ overlay, signer, status, light }) => {
    const area = placement.areaOf(overlay);
    const reserve = overlay.equals(peers.overlay)
      ? localstore.reserveSize
      : (peers.presenceOf(overlay).last?.reserve ?? null);
    return {
      overlay: hex(overlay),
      signer: hex0x(signer),
      status,
      light,
      live: peers.isLive(overlay),
      roles: peers.rolesOf(overlay),
      share: area ? shareOf(area) : 0,
      reserve,
    };
  });
}

export async function syncProgressOf({
  messenger,
  localstore,
}: Services): Promise<{ backlog: number; pulledPerMinute: number }> {
  try {
    return await messenger.ask(SYNCER.progress, {});
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return { backlog: localstore.totals.lost + localstore.totals.unsynced, pulledPerMinute: 0 };
  }
}

/**
 * A member that is silent, or has not seen the latest change of members, counts with a whole reserve.
 * A silent one may have stored chunks since it was last heard, so it never counts as empty.
 */
function missingCopiesOf({ ledger, localstore, peers }: Services, member: Member): number {
  const { last } = peers.presenceOf(member.overlay);
  const isLive = peers.isLive(member.overlay);
  if (last && isLive && last.rosterVersion >= ledger.roster.version) return last.backlog;
  return isLive || isStoring(member)
    ? Math.max(last?.reserve ?? 0, localstore.reserveSize, isLive ? 0 : 1)
    : 0;
}
