import { type Command, Option } from 'commander';
import { counted } from '../../base/text/quantities.ts';
import { parseTypedTime, wholeNumber } from '../../base/text/units.ts';
import { readTextFile } from '../../base/text/user-files.ts';
import { parseUserKey, showUserKey } from '../../formats/keys/key-types.ts';
import { PARTITIONS_MAX } from '../../formats/streams/message.ts';
import type { SignerFlags } from '../arguments.ts';
import { checked, genesisOption, skepFor } from '../arguments.ts';
import { streamArgument } from '../short-ids.ts';
import { signedApiCommand, tookEffect } from '../signer.ts';
import { note, print } from '../terminal/output.ts';

type ReaderFlags = SignerFlags & { rsaKeyFile?: string };
type PublisherFlags = SignerFlags & { readers?: string[] };

const RSA_KEY_KIB_MAX = 16;

export const STREAM_HELP = 'its id, or the bare name of one of your own';

export const partitionOption = (help: string): Option =>
  new Option('--partition <n>', help).argParser(checked(wholeNumber(0, PARTITIONS_MAX - 1)));

export const rsaKeyOption = (help: string): Option => new Option('--rsa-key-file <path>', help);

export const readersOption = (help: string): Option =>
  new Option('--readers <users>', `${help}; addresses or public keys, with commas`).argParser(
    checked((text) => text.split(',').map((user) => showUserKey(parseUserKey(user)))),
  );

export async function readerOptionsOf({ rsaKeyFile }: { rsaKeyFile?: string }): Promise<{ rsaKey?: string }> {
  return rsaKeyFile === undefined
    ? {}
    : { rsaKey: await readTextFile(rsaKeyFile, 'RSA key', RSA_KEY_KIB_MAX) };
}

/** The subcommands of `stream` for the readers and publishers of an encrypted one. */
export function addKeyCommands(parent: Command, signal: AbortSignal): void {
  const keyCommand = (name: string, help: string): Command =>
    signedApiCommand(parent, name, help).argument('<stream>', STREAM_HELP, streamArgument);

  keyCommand('join', 'publish your encryption key, so that you can read an encrypted stream')
    .addOption(
      rsaKeyOption('join with this private RSA key in PEM (default: an ML-KEM key made from --key-file)'),
    )
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .action(async (id: string, flags: ReaderFlags) => {
      const { streams } = await skepFor(flags, signal);
      const report = await streams.join(id, await readerOptionsOf(flags));
      if (report.replaces)
        note('warning: This replaces the key that it had joined with. Earlier messages still take that one.');
      const done = `${report.user} has joined${report.isNew ? '' : ' already'}, with its ${report.encryptionType} key.`;
      if (!report.maySubscribe)
        note(
          `warning: It gets no keys until the stream's owner runs "skep stream grant STREAM subscribe ${report.user}".`,
        );
      print(flags.json, report, () => done, tookEffect(done));
    });

  keyCommand('rekey', 'make a new key for your next messages')
    .addOption(readersOption('wrap it only for these'))
    .addOption(genesisOption("verify the readers against this genesis hash (default: the node's)"))
    .action(async (id: string, flags: PublisherFlags) => {
      const { streams } = await skepFor(flags, signal);
      if (flags.readers) await streams.nameReaders(id, flags.readers);
      const report = await streams.rekey(id);
      const done = `Made the key ${report.groupKeyId}, and wrapped it for ${counted(report.readers.length, 'reader')}.`;
      print(flags.json, report, () => done, tookEffect(done));
    });

  keyCommand('share-keys', 'let readers read the messages that you published before they could')
    .addOption(readersOption('only with these (default: all who have joined and may subscribe)'))
    .option(
      '--since <time>',
      'only the keys in use at this time or later, or this long ago',
      checked(parseTypedTime),
    )
    .addOption(genesisOption("verify the readers against this genesis hash (default: the node's)"))
    .action(async (id: string, flags: PublisherFlags & { since?: number }) => {
      const { readers, since } = flags;
      const report = await (await skepFor(flags, signal)).streams.shareKeys(id, { readers, since });
      const done =
        report.keys === 0
          ? 'This publisher has no such keys on the stream. Each publisher shares its own.'
          : `${counted(report.readers.length, 'reader has', 'readers have')} ${counted(report.keys, 'key')} now. That took ${counted(report.wrapped, 'new copy', 'new copies')}.`;
      print(flags.json, report, () => done, tookEffect(done));
    });

  keyCommand('key', 'print the group key of one message, for whoever verifies its receipt')
    .requiredOption('--position <n>', "the message's position", checked(wholeNumber(0)))
    .addOption(partitionOption("the message's partition (default: 0)"))
    .addOption(rsaKeyOption('the private RSA key that you joined with'))
    .action(async (id: string, flags: ReaderFlags & { partition?: number; position: number }) => {
      const { partition, position } = flags;
      const { streams } = await skepFor(flags, signal);
      const found = await streams.groupKey(id, { partition, position, ...(await readerOptionsOf(flags)) });
      note("warning: This key also opens the publisher's other messages with the same groupKeyId.");
      print(flags.json, found, () => found.groupKey);
    });
}
