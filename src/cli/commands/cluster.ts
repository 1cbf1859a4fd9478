import { type Command, InvalidArgumentError } from 'commander';
import { Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { ApiClient } from '../../client/api-client.ts';
import { ACTOR_NAMES } from '../../cluster/protocol/roles.ts';
import type { MemberStatus, Status } from '../../node/monitoring/status.ts';
import { describeJump } from '../../node/time/held-jump.ts';
import { describeStake } from '../../rules/ledger/incentives/reports.ts';
import { type ApiFlags, apiCommand, clientFor, type SignerFlags } from '../arguments.ts';
import { signedApiCommand, signerFor } from '../signer.ts';
import { print, table } from '../terminal/output.ts';
import { addClockCommand } from './clock.ts';
import { addUpgradeCommand } from './upgrade.ts';

export function addClusterCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'status', "show a node's state").action(async (flags: ApiFlags) => {
    const status = await (await clientFor(flags, signal)).get<Status>('/skep/status');
    print(flags.json, status, () => describeStatus(status));
  });

  const member = program.command('member').description("list, drain and remove the cluster's members");
  apiCommand(member, 'list', 'list the members').action(async (flags: ApiFlags) => {
    const result = await (await clientFor(flags, signal)).json<{ members: MemberStatus[] }>(
      'GET',
      '/skep/members',
    );
    print(flags.json, result, () => describeMembers(result.members));
  });

  const departures = [
    [
      'Drain',
      'hand its chunks over to the others, after which it leaves and stops',
      'is draining. It stops by itself once it is empty',
    ],
    [
      'Remove',
      'give up a member that is gone for good',
      'is removed. The others restore its copies, and "skep status" says if it held the only one of any chunk',
    ],
  ] as const;
  for (const [type, description, outcome] of departures) {
    signedApiCommand(member, type.toLowerCase(), description)
      .argument('<overlay>', 'its overlay address, or at least four digits of the start', parseOverlayPrefix)
      .action(async (prefix: string, flags: SignerFlags) => {
        const signer = await signerFor(flags, signal);
        const overlay = await findMember(signer.api, prefix);
        await signer.send({ type, overlay: Buffer.from(overlay, 'hex') });
        const done = `Member ${overlay} ${outcome}.`;
        print(flags.json, { overlay, status: type === 'Drain' ? 'draining' : 'removed' }, () => done, done);
      });
  }
  addClockCommand(program, signal);
  addUpgradeCommand(program, signal);
}

export function parseOverlayPrefix(text: string): string {
  const digits = text
    .trim()
    .toLowerCase()
    .replace(/^0x|(…|\.\.\.)$/g, '');
  if (/^[0-9a-f]{4,64}$/.test(digits)) return digits;
  throw new InvalidArgumentError('That is no overlay address: give 4 to 64 hexadecimal digits.');
}

async function findMember(client: ApiClient, prefix: string): Promise<string> {
  const { members } = await client.get<{ members: MemberStatus[] }>('/skep/members');
  return overlayStartingWith(
    prefix,
    members.map((member) => member.overlay),
  );
}

export function overlayStartingWith(prefix: string, overlays: string[]): string {
  const [overlay, another] = overlays.filter((candidate) => candidate.startsWith(prefix));
  if (overlay && !another) return overlay;
  throw new Refusal(
    'not_found',
    `${another ? 'More than one' : 'No'} member's overlay starts with ${prefix}. See "skep member list".`,
  );
}

function describeStatus(status: Status): string {
  const live = status.members.filter((member) => member.live).length;
  const count = (value: number): string => value.toLocaleString('en');
  return table([
    ['Writes', status.problem ?? 'accepted'],
    ['Cluster', `${status.cluster}, ${counted(status.members.length, 'member')}, ${live} live`],
    ['Genesis', status.genesis],
    ['Ledger', counted(status.ledgerSize, 'entry', 'entries')],
    ['Rules', `version ${status.rulesVersion ?? 1}`],
    ['State root', status.stateRoot],
    ['Overlay', status.overlay],
    [
      'Chunks',
      `${count(status.chunks)}: ${count(status.reserve)} reserve, ${count(status.gcSize)} cache (gcSize)`,
    ],
    ['indexDigest', status.indexDigest],
    ['Replication', describeReplication(status)],
    ...status.expiringBatches.map((batch) => ['Expires soon', `batch ${batch}`]),
    // A node of an earlier version does not send these.
    ...(status.lapsedBatches ?? []).map(({ batchID, expiredAt }) => [
      'Expired',
      `batch ${batchID}, at ${expiredAt}`,
    ]),
    ...(status.renewalProblem ? [['Renewal', status.renewalProblem]] : []),
    ...(status.heldJump ? [['Clock', describeJump(status.heldJump)]] : []),
    ...(status.game?.stakes ?? []).map((stake) => ['Stake', describeStake(stake)]),
    ...(status.game?.waiting ? [['Proofs', status.game.waiting]] : []),
    ['Hasher', status.hasher],
    ['S3', status.s3Url ?? 'off'],
    ['NATS', status.natsUrl],
  ]);
}

function describeReplication({ lost, underReplicated }: Status): string {
  if (lost > 0) return `${counted(lost, 'chunk')} lost or damaged. See "skep doctor".`;
  return underReplicated === 0 ? 'complete' : `up to ${counted(underReplicated, 'copy', 'copies')} missing`;
}

function describeMembers(members: MemberStatus[]): string {
  const rows = members.map(({ overlay, status, light, live, share, reserve, roles }) => [
    overlay,
    light ? 'light' : 'full',
    status,
    live ? 'yes' : 'no',
    `${(share * 100).toFixed(1)}%`,
    reserve ?? '?',
    roles.length === ACTOR_NAMES.length ? 'all' : roles.join(','),
  ]);
  return table([['OVERLAY', 'KIND', 'STATUS', 'LIVE', 'SHARE', 'RESERVE', 'ROLES'], ...rows]);
}
