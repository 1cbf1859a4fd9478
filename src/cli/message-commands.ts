import { createReadStream } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import { type Command, Option } from 'commander';
import type { Message } from '../client/page-verifier.ts';
import type { SkepClient } from '../client/skep-client.ts';
import type { SubscribeOptions } from '../client/streams.ts';
import { at, slicesBySize } from '../collections.ts';
import type { Json } from '../events/codec.ts';
import {
  checkContent,
  checkContentSize,
  type MessageVerdict,
  messageLine,
  oneLine,
  outcomeOf,
  PARTITIONS_MAX,
  parseMessage,
  signedMessage,
} from '../events/message.ts';
import type { Publication } from '../events/message-writer.ts';
import { EMPTY } from '../formats/bytes.ts';
import { readData } from '../formats/ethereum-json.ts';
import { parseJson } from '../formats/json-shape.ts';
import { counted } from '../formats/quantities.ts';
import { parseTime, wholeNumber } from '../node/units.ts';
import { attempt, orThrow, quote, Refusal } from '../refusal.ts';
import { fileRefusal } from '../user-files.ts';
import {
  checked,
  genesisOption,
  type SignerFlags,
  skepFor,
  UsageError,
  VerificationFailed,
} from './arguments.ts';
import { type InputLine, inputLines } from './input-lines.ts';
import { note, printLine } from './output.ts';
import { signedApiCommand } from './signer.ts';

type PublishFlags = SignerFlags & {
  file?: string;
  partition?: number;
  partitionKey?: string;
  partitionKeyField?: string;
  binary?: boolean;
  signed?: boolean;
};
type SubscribeFlags = SignerFlags & SubscribeOptions & { count?: number; data?: boolean };
type Outcome = { status: MessageVerdict['status']; position: number } | Refusal;

const LINES_PER_REQUEST_MAX = 500;
const REQUEST_LENGTH_MAX = 2 * 1024 * 1024;

export const partitionOption = (help: string): Option =>
  new Option('--partition <n>', help).argParser(checked(wholeNumber(0, PARTITIONS_MAX - 1)));

export function addMessageCommands(program: Command, signal: AbortSignal): void {
  signedApiCommand(program, 'publish', 'sign and publish one JSON value, or each line of the input')
    .argument('<stream>', 'its id, or the bare name of one of your own')
    .argument('[json]', 'the content (default: JSON lines from standard input)')
    .option('--file <path>', 'read the input from this file')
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
    .action((stream: string, json: string | undefined, flags: PublishFlags) =>
      publish(stream, json, flags, signal),
    );

  signedApiCommand(
    program,
    'subscribe',
    'print verified messages as JSON lines, by default those from now on',
  )
    .argument('<stream>', 'its id, or the bare name of one of your own')
    .addOption(partitionOption('only this partition (default: all)'))
    .option('--from <position>', 'start at this position; 0 is the start', checked(wholeNumber(0)))
    .addOption(
      new Option('--since <time>', 'start at this time of acceptance, or this long ago')
        .argParser(checked(parseTime))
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
    .addOption(genesisOption("verify against this genesis hash (default: the node's)"))
    .action((stream: string, flags: SubscribeFlags) => subscribe(stream, flags, signal));
}

async function publish(
  stream: string,
  json: string | undefined,
  flags: PublishFlags,
  signal: AbortSignal,
): Promise<void> {
  if (json !== undefined && flags.file) throw new UsageError('Give the content or --file, not both.');
  const skep = await skepFor(flags, signal);
  const { streamId } = await skep.streams.get(stream);
  const counts = { accepted: 0, duplicate: 0, refused: 0 };
  const report = async (line: number, outcome: Outcome): Promise<void> => {
    const verdict =
      outcome instanceof Refusal
        ? ({ status: 'refused', reason: outcome.reason, message: outcome.message } as const)
        : outcome;
    counts[verdict.status]++;
    if (flags.json) await printLine(JSON.stringify({ line, ...verdict }));
    else if (outcome instanceof Refusal) note(`error: line ${line}: ${outcome.message}`);
  };

  const input = json === undefined ? readInput(flags.file, signal) : null;
  if (flags.binary) {
    const content = input ? await wholeContent(input) : Buffer.from(String(json));
    await report(
      1,
      accepted(
        at(await skep.streams.publishAll(streamId, [{ ...flags, contentType: 'binary', content }]), 0),
      ),
    );
  } else {
    for await (const group of input ? inputLines(input) : [[{ number: 1, text: String(json).trim() }]]) {
      for (const lines of slicesBySize<InputLine>(
        group,
        LINES_PER_REQUEST_MAX,
        REQUEST_LENGTH_MAX,
        ({ text }) => String(text).length,
      )) {
        const outcomes = await (flags.signed ? submitLines : publishLines)(skep, streamId, lines, flags);
        for (const [index, { number }] of lines.entries()) await report(number, at(outcomes, index));
      }
    }
  }
  const others = [
    counts.duplicate ? `${counts.duplicate} were there already.` : '',
    counts.refused ? `Refused: ${counts.refused}.` : '',
  ];
  if (!flags.json) note([`Published ${counted(counts.accepted, 'message')}.`, ...others].join(' ').trim());
  if (counts.refused > 0) throw new VerificationFailed();
}

const accepted = (outcome: number | Refusal): Outcome =>
  outcome instanceof Refusal ? outcome : { status: 'accepted', position: outcome };

/** Sends what could be read of the lines, and puts the outcomes back among those that could not. */
async function sendSound<T>(
  lines: InputLine[],
  read: (text: string) => T,
  send: (items: T[]) => Promise<Outcome[]>,
): Promise<Outcome[]> {
  const items = lines.map(({ text }) => (text instanceof Refusal ? text : attempt(() => read(text))));
  const outcomes = await send(items.filter((item): item is T => !(item instanceof Refusal)));
  return items.map((item) => (item instanceof Refusal ? item : (outcomes.shift() as Outcome)));
}

function publishLines(
  { streams }: SkepClient,
  streamId: string,
  lines: InputLine[],
  { partition, partitionKey, partitionKeyField }: PublishFlags,
): Promise<Outcome[]> {
  const read = (text: string): Omit<Publication, 'streamId'> => {
    const item = { partition, partitionKey, contentType: 'json', content: Buffer.from(text) } as const;
    orThrow(checkContentSize(item.content.length) ?? checkContent(item));
    if (partitionKeyField === undefined) return item;
    const key = JSON.parse(text)?.[partitionKeyField];
    if (typeof key === 'string' || Number.isInteger(key)) return { ...item, partitionKey: key };
    throw new Refusal(
      'malformed',
      `The field ${quote(partitionKeyField)} must be a string or a whole number.`,
    );
  };
  return sendSound(lines, read, async (items) => (await streams.publishAll(streamId, items)).map(accepted));
}

function submitLines({ streams }: SkepClient, streamId: string, lines: InputLine[]): Promise<Outcome[]> {
  const read = (text: string): Json => {
    const message = orThrow(parseMessage(parseJson(text, 'The line')));
    if (message.streamId !== streamId)
      throw new Refusal('malformed', `The message is for ${quote(message.streamId, 250)}. Name that stream.`);
    return signedMessage.toJson(message);
  };
  return sendSound(lines, read, async (messages) =>
    (await streams.submit(messages)).map((verdict) => {
      const position = outcomeOf(verdict);
      return position instanceof Refusal ? position : { status: verdict.status, position };
    }),
  );
}

async function* readInput(path: string | undefined, signal: AbortSignal): AsyncGenerator<Buffer> {
  if (!path && process.stdin.isTTY) note('Type one JSON value a line. Ctrl-D ends the input.');
  try {
    yield* addAbortSignal(signal, path ? createReadStream(path) : process.stdin);
  } catch (cause) {
    throw fileRefusal('read', path ?? 'standard input', cause);
  }
}

async function wholeContent(input: AsyncIterable<Buffer>): Promise<Buffer> {
  let content = EMPTY;
  for await (const piece of input) {
    content = Buffer.concat([content, piece]);
    orThrow(checkContentSize(content.length));
  }
  return content;
}

async function subscribe(stream: string, flags: SubscribeFlags, signal: AbortSignal): Promise<void> {
  const subscription = await (await skepFor(flags, signal)).streams.subscribe(stream, flags);
  let [printed, failed] = [0, 0];
  subscription.on('error', ({ message }) => {
    failed++;
    note(`error: A message was not delivered. ${message}`);
  });
  subscription.on('gap', (gap) =>
    note(
      gap.kind === 'chain'
        ? `warning: Messages of ${quote(gap.publisherId, 70)} are missing before position ${gap.position} of partition ${gap.partition}.`
        : `warning: Positions ${gap.from} to ${gap.to - 1} of partition ${gap.partition} are missing.`,
    ),
  );
  subscription.on('reconnect', ({ message }) => note(`Reconnecting. ${message}`));
  if (flags.live) note(`Subscribed to ${subscription.streamId}.`);
  for await (const message of subscription) {
    if (!(await printLine(lineOf(message, flags))) || ++printed === flags.count) break;
  }
  if (failed > 0) throw new VerificationFailed();
}

function lineOf(message: Message, { data }: SubscribeFlags): string {
  const { content, contentType, publisherId, signature } = message;
  if (data) return contentType === 'json' ? oneLine(content) : JSON.stringify(content.toString('base64'));
  return messageLine(
    {
      ...message,
      publisherId: readData(publisherId, 'publisherId'),
      signature: readData(signature, 'signature'),
    },
    message,
  );
}
