import type { Command } from 'commander';
import { attempt, printable } from '../../base/refusal.ts';
import { formatDuration } from '../../base/text/quantities.ts';
import { choice, parseDuration, parseSwitch, parseTypedTime, wholeNumber } from '../../base/text/units.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import type { ReaderReport } from '../../client/streams/stream-keys.ts';
import type { StreamOptions } from '../../client/streams/streams.ts';
import { decodeJson } from '../../codec/codec.ts';
import { description, PERMISSIONS, type Permission } from '../../events/commands.ts';
import { parseUserKey, showUserKey } from '../../formats/keys/key-types.ts';
import { PARTITIONS_MAX } from '../../formats/streams/message.ts';
import type { PermissionReport, StreamReport } from '../../rules/ledger/streams/registry.ts';
import { type ApiFlags, apiCommand, checked, type SignerFlags, skepFor, UsageError } from '../arguments.ts';
import { addKeyCommands, STREAM_HELP } from '../messages/key-commands.ts';
import { orShort, streamArgument } from '../short-ids.ts';
import { afterEffect, signedApiCommand, tookEffect } from '../signer.ts';
import { print, table } from '../terminal/output.ts';

type SettingsFlags = SignerFlags & StreamOptions & { retain?: number | 'off' };

const permissionsArgument = checked((text) =>
  text.trim().toLowerCase() === 'all' ? [...PERMISSIONS] : text.split(',').map(choice(...PERMISSIONS)),
);
const userArgument = checked(orShort('user', (text) => showUserKey(parseUserKey(text))));

/** A duration counts from now. */
const expiryArgument = checked((text) => {
  const isDuration = /^[\d.]+\s*[a-z]+$/i.test(text.trim());
  const time = isDuration ? Date.now() + parseDuration(text) : parseTypedTime(text);
  if (Number.isNaN(new Date(time).getTime()))
    throw new Error('That is too far ahead. For no end, leave --expires out.');
  if (time > Date.now()) return time;
  throw new Error(
    `${new Date(time).toISOString()} has passed, so this would grant nothing. Give a later time.`,
  );
});

const retainArgument = checked((text) => {
  if (text.trim().toLowerCase() === 'off') return 'off';
  const age = attempt(() => parseDuration(text));
  if (typeof age === 'number' && age >= 1000) return age;
  throw new Error('Give an age of at least a second with its unit, such as 12h or 30d, or "off".');
});

function settingsOf({ retain, ...flags }: SettingsFlags): StreamOptions {
  return { ...flags, retainMs: retain === 'off' ? null : retain };
}

function withSettings(command: Command): Command {
  return command
    .option('--partitions <n>', `from 1 to ${PARTITIONS_MAX}`, checked(wholeNumber(1, PARTITIONS_MAX)))
    .option(
      '--signatures <scheme>',
      "skep, or streamr to take Streamr's signatures too",
      checked(choice('skep', 'streamr')),
    )
    .option('--quantum-resistant [yes|no]', 'take only ML_DSA_87 signatures', checked(parseSwitch))
    .option('--retain <age>', 'erase each message at this age, such as 30d; "off" keeps them', retainArgument)
    .option(
      '--description <text>',
      'what it is for',
      checked((text) => decodeJson(description, text, 'description')),
    );
}

export function addStreamCommands(program: Command, signal: AbortSignal): void {
  const stream = program.command('stream').description('create message streams, and say who may use them');
  const streamCommand = (name: string, help: string): Command =>
    signedApiCommand(stream, name, help).argument('<stream>', STREAM_HELP, streamArgument);
  const show = async (
    flags: SignerFlags,
    { streams }: SkepClient,
    id: string,
    done?: string,
  ): Promise<void> => {
    const [settings, permissions] = [await streams.get(id), await streams.permissions(id)];
    const readers = settings.encrypted ? await streams.readers(id) : undefined;
    const tables = [
      describeStreams([settings]),
      describePermissions(permissions),
      ...(readers ? [describeReaders(readers)] : []),
    ];
    print(flags.json, { ...settings, permissions, readers }, () => tables.join('\n\n'), done);
  };

  withSettings(
    signedApiCommand(stream, 'create', 'create a private stream, and print its id')
      .argument('<name>')
      .option('--encrypted', 'let only the readers who have joined read it, and no node'),
  ).action(async (name: string, flags: SettingsFlags) => {
    const streamId = await (await skepFor(flags, signal)).streams.create(name, settingsOf(flags));
    print(flags.json, { streamId }, () => printable(streamId), tookEffect(`It created ${streamId}.`));
  });

  withSettings(streamCommand('update', "change a stream's settings")).action(
    async (id: string, flags: SettingsFlags) => {
      if (
        (flags.partitions ??
          flags.signatures ??
          flags.quantumResistant ??
          flags.description ??
          flags.retain) === undefined
      )
        throw new UsageError(
          'Say what to change, with --partitions, --signatures, --quantum-resistant, --retain or --description.',
        );
      const skep = await skepFor(flags, signal);
      await skep.streams.update(id, settingsOf(flags));
      const done = 'The stream is changed.';
      await afterEffect(done, show(flags, skep, id, tookEffect(done)));
    },
  );

  streamCommand('delete', 'delete a stream; its messages stay in the log').action(
    async (id: string, flags: SignerFlags) => {
      const { streams, session } = await skepFor(flags, signal);
      await streams.delete(id);
      const done = 'The stream is deleted.';
      print(flags.json, { streamId: await session.streamId(id) }, () => done, tookEffect(done));
    },
  );

  streamCommand('show', "show a stream's settings and permissions").action(
    async (id: string, flags: SignerFlags) => show(flags, await skepFor(flags, signal), id),
  );

  apiCommand(stream, 'list', 'list all streams').action(async (flags: ApiFlags) => {
    const streams = await (await skepFor(flags, signal)).streams.list();
    print(flags.json, { streams }, () =>
      streams.length > 0 ? describeStreams(streams) : 'No streams yet. "skep stream create NAME" makes one.',
    );
  });

  addKeyCommands(stream, signal);

  for (const verb of ['grant', 'revoke'] as const) {
    const command = streamCommand(verb, `${verb} permissions`)
      .argument('<permission>', `${PERMISSIONS.join(', ')}; several with commas, or all`, permissionsArgument)
      .argument('<user>', 'an address or a public key, or "public"', userArgument);
    if (verb === 'grant')
      command.option('--expires <when>', 'a time, or a duration from now such as 30d', expiryArgument);
    command.action(
      async (
        id: string,
        permissions: Permission[],
        user: string,
        flags: SignerFlags & { expires?: number },
      ) => {
        const { streams, session } = await skepFor(flags, signal);
        await streams[verb](id, permissions, user, { expiresAt: flags.expires });
        const who = user === 'public' ? 'The public' : user;
        const until = flags.expires ? ` until ${new Date(flags.expires).toISOString()}` : '';
        const done = `${who} may ${verb === 'grant' ? 'now' : 'no longer'} ${permissions.join(', ')}${until}.`;
        print(
          flags.json,
          { streamId: await session.streamId(id), user, permissions },
          () => done,
          tookEffect(done),
        );
      },
    );
  }
}

function describeStreams(streams: StreamReport[]): string {
  const rows = streams.map(
    ({ streamId, partitions, signatures, quantumResistant, encrypted, retainMs, description }) => [
      streamId,
      partitions,
      `${signatures}${quantumResistant ? ', quantum-resistant' : ''}`,
      `${encrypted ? 'encrypted' : 'plain'}${retainMs ? `, erased after ${formatDuration(retainMs / 1000)}` : ''}`,
      description,
    ],
  );
  return table([['STREAM', 'PARTITIONS', 'SIGNATURES', 'MESSAGES', 'DESCRIPTION'], ...rows]);
}

function describeReaders(readers: ReaderReport[]): string {
  if (readers.length === 0) return 'No reader has joined. Each does so with "skep stream join".';
  const rows = readers.map(({ user, encryptionType, maySubscribe }) => [
    user,
    encryptionType,
    maySubscribe ? 'yes' : 'no',
  ]);
  return table([['READER', 'KEY', 'MAY SUBSCRIBE'], ...rows]);
}

function describePermissions(reports: PermissionReport[]): string {
  const rows = reports.map((report) => [
    report.user,
    PERMISSIONS.filter((name) => report[name])
      .map((name) => (report[name] === true ? name : `${name} until ${report[name]}`))
      .join(', '),
  ]);
  return table([['USER', 'MAY'], ...rows]);
}
