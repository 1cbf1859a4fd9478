import { type Command, Option } from 'commander';
import { quote } from '../../base/refusal.ts';
import { parseTypedTime, wholeNumber } from '../../base/text/units.ts';
import type { Message } from '../../client/streams/page-verifier.ts';
import { UnreadableMessage } from '../../client/streams/page-verifier.ts';
import type { SubscribeOptions } from '../../client/streams/streams.ts';
import { readData } from '../../formats/ethereum/ethereum-json.ts';
import { messageLine, oneLine, positionsIn } from '../../formats/streams/message.ts';
import { isoTime } from '../../log/entry-time.ts';
import { checked, genesisOption, type SignerFlags, skepFor, VerificationFailed } from '../arguments.ts';
import { partitionOption, readerOptionsOf, readersOption, rsaKeyOption } from '../messages/key-commands.ts';
import { type PublishFlags, publish } from '../messages/publish.ts';
import { UnreadNotes } from '../messages/unread-notes.ts';
import { streamArgument } from '../short-ids.ts';
import { signedApiCommand } from '../signer.ts';
import { note, printLine } from '../terminal/output.ts';

type SubscribeFlags = SignerFlags &
  SubscribeOptions & { count?: number; data?: boolean; rsaKeyFile?: string };

export function addMessageCommands(program: Command, signal: AbortSignal): void {
  signedApiCommand(program, 'publish', 'sign and publish one JSON value, or each line of the input')
    .argument('<stream>', 'its id, or the bare name of one of your own', streamArgument)
    .argument('[json]', 'the content (default: JSON lines from standard input)')
    .option('--file <path>', 'read the input from this file')
    .addOption(
      new Option('--text', 'publish each line of plain text, as a JSON string').conflicts([
        'binary',
        'signed',
        'partitionKeyField',
      ]),
    )
    .addOption(
      new Option('--from-line <n>', 'start at this line of the input, to resume')
        .argParser(checked(wholeNumber(1)))
        .conflicts('binary'),
    )
    .addOption(partitionOption('the partition (default: one chosen at random)'))
    .addOption(
      new Option('--partition-key <text>', 'choose the partition by this key').conflicts('partition'),
    )
    .addOption(
      new Option('--partition-key-field <name>', 'choose it by this field of each line').conflicts([
        'partition',
        'partitionKey',
      ]),
    )
    .addOption(
      new Option('--binary', 'publish the whole input as one binary message').conflicts('partitionKeyField'),
    )
    .addOption(
      new Option('--signed', 'the lines are whole messages, signed elsewhere').conflicts([
        'binary',
        'partition',
        'partitionKey',
        'partitionKeyField',
      ]),
    )
    .addOption(readersOption('on an encrypted stream, wrap the key only for these').conflicts('signed'))
    .addOption(
      genesisOption("verify the stream and its readers against this genesis hash (default: the node's)"),
    )
    .action((stream: string, json: string | undefined, flags: PublishFlags) =>
      publish(stream, json, flags, signal),
    );

  signedApiCommand(
    program,
    'subscribe',
    'print verified messages as JSON lines, by default those from now on',
  )
    .argument('<stream>', 'its id, or the bare name of one of your own', streamArgument)
    .addOption(partitionOption('only this partition (default: all)'))
    .option('--from <position>', 'start at this position; 0 is the start', checked(wholeNumber(0)))
    .addOption(
      new Option('--since <time>', 'start at this time of acceptance, or this long ago')
        .argParser(checked(parseTypedTime))
        .conflicts('from'),
    )
    .addOption(
      new Option('--last <n>', 'start with the latest n of each partition')
        .argParser(checked(wholeNumber(0)))
        .conflicts(['from', 'since']),
    )
    .option('--no-live', 'stop after the messages that there are now')
    .option('--count <n>', 'stop after this many', checked(wholeNumber(1)))
    .option('--data', 'print only the content: JSON as it is, and bytes in base64')
    .addOption(rsaKeyOption('the private RSA key that you joined an encrypted stream with'))
    .option('--no-decrypt', "print an encrypted stream's ciphertext, which needs no key")
    .addOption(genesisOption("verify against this genesis hash (default: the node's)"))
    .action((stream: string, flags: SubscribeFlags) => subscribe(stream, flags, signal));
}

async function subscribe(stream: string, flags: SubscribeFlags, signal: AbortSignal): Promise<void> {
  const subscription = await (await skepFor(flags, signal)).streams.subscribe(stream, {
    ...flags,
    ...(await readerOptionsOf(flags)),
  });
  const unread = new UnreadNotes();
  let [printed, failed] = [0, 0];
  subscription.on('error', (error) => {
    failed++;
    if (error instanceof UnreadableMessage) unread.add(error);
    else note(`error: A message was not delivered. ${error.message}`);
  });
  subscription.on('erased', ({ byAge, reason, erasedAt, ...range }) => {
    const why = byAge
      ? "They had reached the stream's retention."
      : `The reason given: ${quote(reason, 1024)}.`;
    note(`Erased: ${positionsIn(range)}, by ${isoTime(erasedAt)}. ${why}`);
  });
  subscription.on('gap', (gap) =>
    note(
      gap.kind === 'chain'
        ? `warning: Messages of ${quote(gap.publisherId, 70)} are missing before position ${gap.position} of partition ${gap.partition}.`
        : `warning: The node does not give ${positionsIn(gap)}. That is as it should be if the stream was deleted and created again since.`,
    ),
  );
  subscription.on('reconnect', ({ message }) => note(`Reconnecting. ${message}`));
  if (flags.live) note(`Subscribed to ${subscription.streamId}.`);
  for await (const message of subscription) {
    if (!(await printLine(lineOf(message, flags))) || ++printed === flags.count) break;
  }
  unread.flush();
  if (!flags.live && printed !== flags.count) note(`Not proved: ${subscription.notChecked.join(' ')}`);
  if (failed > 0) throw new VerificationFailed();
}

function lineOf(message: Message, { data }: SubscribeFlags): string {
  const { content, ciphertext, publisherId, signature } = message;
  if (data) return 'data' in message ? oneLine(content) : JSON.stringify(content.toString('base64'));
  const signed = {
    ...message,
    content: ciphertext ?? content,
    publisherId: readData(publisherId, 'publisherId'),
    signature: readData(signature, 'signature'),
  };
  return messageLine(signed, message, ciphertext && content);
}
