import type { Command } from 'commander';
import type { ApiClient } from '../client/api-client.ts';
import { signCommand, signedCommand } from '../events/commands.ts';
import { hex } from '../formats/bytes.ts';
import type { MemberStatus, Status } from '../node/status.ts';
import { readKeyFile } from '../node/user-files.ts';
import { quote, Refusal } from '../refusal.ts';
import { type ApiFlags, apiCommand, clientFor, UsageError } from './arguments.ts';
import { counted, print, table } from './output.ts';

type DepartureFlags = ApiFlags & { keyFile?: string };

export function addClusterCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'status', "show a node's state").action(async (flags: ApiFlags) => {
    const status = await (await clientFor(flags, signal)).json<Status>('GET', '/skep/status');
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
    ['Remove', 'give up a member that is gone for good', 'is removed. The others restore its copies'],
  ] as const;
  for (const [type, description, outcome] of departures) {
    apiCommand(member, type.toLowerCase(), description)
      .argument('<overlay>', 'its overlay address, or at least four digits of the start')
      .option('--key-file <path>', "the admin's key, if that is not the cluster key")
      .action(async (prefix: string, flags: DepartureFlags) => {
        const overlay = await sendOff(await clientFor(flags, signal), type, prefix, flags);
        print(
          flags.json,
          { overlay, status: type === 'Drain' ? 'draining' : 'removed' },
          () => `Member ${overlay} ${outcome}.`,
        );
      });
  }
}

async function sendOff(
  client: ApiClient,
  type: 'Drain' | 'Remove',
  prefix: string,
  { keyFile }: DepartureFlags,
): Promise<string> {
  const digits = prefix.trim().toLowerCase().replace(/^0x/, '');
  if (!/^[0-9a-f]{4,64}$/.test(digits))
    throw new UsageError(`${quote(prefix)} is no overlay address: give 4 to 64 hexadecimal digits.`);
  const { members, genesis } = await client.json<Status>('GET', '/skep/status');
  const [overlay, another] = members
    .map((member) => member.overlay)
    .filter((candidate) => candidate.startsWith(digits));
  if (!overlay || another) {
    throw new Refusal(
      'not_found',
      `${another ? 'More than one' : 'No'} member's overlay starts with ${digits}. See "skep member list".`,
    );
  }
  if (!keyFile) {
    await (type === 'Drain'
      ? client.json('POST', `/skep/members/${overlay}/drain`)
      : client.json('DELETE', `/skep/members/${overlay}`));
    return overlay;
  }
  const key = await readKeyFile(keyFile);
  const { nonce } = await client.json<{ nonce: number }>('GET', `/skep/accounts/${hex(key.address)}`);
  const signed = signCommand(
    Buffer.from(genesis, 'hex'),
    nonce,
    { type, overlay: Buffer.from(overlay, 'hex') },
    key,
  );
  await client.json('POST', '/skep/commands', { body: JSON.stringify(signedCommand.toJson(signed)) });
  return overlay;
}

function describeStatus(status: Status): string {
  const live = status.members.filter((member) => member.live).length;
  const count = (value: number): string => value.toLocaleString('en');
  return table([
    ['Writes', status.problem ?? 'accepted'],
    ['Cluster', `${status.cluster}, ${counted(status.members.length, 'member')}, ${live} live`],
    ['Genesis', status.genesis],
    ['Ledger', counted(status.ledgerSize, 'entry', 'entries')],
    ['State root', status.stateRoot],
    ['Overlay', status.overlay],
    [
      'Chunks',
      `${count(status.chunks)}: ${count(status.reserve)} reserve, ${count(status.gcSize)} cache (gcSize)`,
    ],
    ['indexDigest', status.indexDigest],
    [
      'Replication',
      status.underReplicated === 0
        ? 'complete'
        : `up to ${counted(status.underReplicated, 'copy', 'copies')} missing`,
    ],
    ['Hasher', status.hasher],
    ['NATS', status.natsUrl],
  ]);
}

function describeMembers(members: MemberStatus[]): string {
  const rows = members.map(({ overlay, status, light, live, share, reserve }) => [
    overlay,
    light ? 'light' : 'full',
    status,
    live ? 'yes' : 'no',
    `${(share * 100).toFixed(1)}%`,
    reserve ?? '?',
  ]);
  return table([['OVERLAY', 'KIND', 'STATUS', 'LIVE', 'SHARE', 'RESERVE'], ...rows]);
}
