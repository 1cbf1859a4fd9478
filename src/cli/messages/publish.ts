import { at, slicesBySize } from '../../base/collections.ts';
import { asValue, attempt, isRefusal, orThrow, type Reason, Refusal } from '../../base/refusal.ts';
import { BATCH_BYTES_MAX, BATCH_MESSAGES_MAX } from '../../formats/streams/message-writer.ts';
import { type SignerFlags, skepFor, UsageError, VerificationFailed } from '../arguments.ts';
import { note } from '../terminal/output.ts';
import { OutputFailed } from '../terminal/standard-streams.ts';
import type { InputLine } from './input-lines.ts';
import {
  acceptedAt,
  contentLines,
  type LineMessages,
  type Outcome,
  type Placement,
  signedLines,
} from './line-messages.ts';
import { canReadTwice, type InputFlags, linesOf, wholeInput } from './publish-input.ts';
import { PublishReport } from './publish-report.ts';

export type PublishFlags = SignerFlags &
  Placement &
  InputFlags & { binary?: boolean; signed?: boolean; readers?: string[] };

/** After Ctrl-C a request gets this long for its answer, so that the place to resume is exact. */
const LAST_ANSWER_MS = 10_000;

/** These are about the publisher or the stream, so every later line would get the same answer. */
const REFUSES_ALL: Reason[] = [
  'permission_denied',
  'stream_not_found',
  'invalid_partition',
  'key_type_refused',
  'not_permitted',
  'not_encrypted',
];

export async function publish(
  stream: string,
  argument: string | undefined,
  given: PublishFlags,
  signal: AbortSignal,
): Promise<void> {
  if (argument !== undefined && given.file) throw new UsageError('Give the content or --file, not both.');
  const flags = { ...given, content: argument === '-' && !given.binary ? undefined : argument };

  const requests = new AbortController();
  const abortNow = (): void => requests.abort();
  signal.addEventListener('abort', abortNow);
  const { streams } = await skepFor(flags, requests.signal);
  const { streamId } = await streams.get(stream);
  if (flags.readers) await streams.nameReaders(streamId, flags.readers);
  signal.removeEventListener('abort', abortNow);
  signal.addEventListener('abort', () => setTimeout(abortNow, LAST_ANSWER_MS).unref());

  const report = new PublishReport(Boolean(flags.json), flags.fromLine ?? 1);
  if (flags.binary) {
    const content = await wholeInput(flags, signal);
    const outcomes = await streams.publishAll(streamId, [{ ...flags, contentType: 'binary', content }]);
    await report.record([{ line: 1, outcome: acceptedAt(at(outcomes, 0)) }]);
  } else {
    const messages: LineMessages<unknown> = flags.signed
      ? signedLines(streams, streamId)
      : contentLines(streams, streamId, flags, Boolean(flags.text));
    await sayingWhereToResume(report, flags, signal, async (inputSignal) => {
      if (await canReadTwice(flags)) await checkFile(flags, messages, inputSignal);
      for await (const lines of linesOf(flags, inputSignal)) {
        if (!flags.text && flags.content === undefined) warnOfArray(lines[0]);
        await publishLines(lines, messages, report, { signal, isOnePublisher: !flags.signed });
      }
    });
  }
  if (!flags.json) note(report.summary());
  if (report.counts.refused === 0) return;
  if (/^\p{L}/u.test(flags.content ?? '') && !flags.text && !flags.binary && !flags.json)
    note('If that is plain text, add --text.');
  throw new VerificationFailed();
}

/** However `work` ends early, the user learns how far it got. The signal that it gets ends the reading. */
async function sayingWhereToResume(
  report: PublishReport,
  { signed = false }: PublishFlags,
  signal: AbortSignal,
  work: (inputSignal: AbortSignal) => Promise<void>,
): Promise<void> {
  const reading = new AbortController();
  const tell = (): void => note(report.howToResume(signed));
  // A second Ctrl-C ends the process at once.
  process.once('exit', tell);
  try {
    await work(AbortSignal.any([signal, reading.signal]));
  } catch (cause) {
    if (isRefusal(cause) && !(cause instanceof OutputFailed) && !signal.aborted)
      throw new Refusal(cause.reason, `${cause.message} ${report.howToResume(signed)}`, { cause });
    tell();
    throw cause;
  } finally {
    process.off('exit', tell);
    reading.abort();
  }
}

async function publishLines<T>(
  lines: InputLine[],
  messages: LineMessages<T>,
  report: PublishReport,
  { signal, isOnePublisher }: { signal: AbortSignal; isOnePublisher: boolean },
): Promise<void> {
  const items = lines.map((line) => ({ line: line.number, message: messageOn(line, messages) }));
  const sizeOf = ({ message }: (typeof items)[number]): number =>
    message instanceof Refusal ? 0 : messages.sizeOf(message);
  // A slice is one batch of the signer's, so that no line can be accepted after an earlier one has failed.
  for (const slice of slicesBySize(items, BATCH_MESSAGES_MAX, BATCH_BYTES_MAX, sizeOf)) {
    signal.throwIfAborted();
    const sound = slice.flatMap(({ message }) => (message instanceof Refusal ? [] : [message]));
    report.beginRequest(at(slice, slice.length - 1).line);
    const answers = sound.length > 0 ? await messages.send(sound).catch(asValue) : [];
    const failure = [answers].flat().find((answer) => isRefusal(answer) && answer.isTransient);
    if (failure) throw failure;
    report.endRequest();
    const verdicts = orThrow(answers);
    const isBlocked =
      isOnePublisher && verdicts.length > 0 && verdicts.every((one) => isRefusal(one, ...REFUSES_ALL));
    // With --json each line still gets its verdict. A person needs to read the reason only once.
    const blockage = isBlocked ? (verdicts[0] as Refusal) : null;
    const outcomes = slice.map(({ line, message }) => ({
      line,
      outcome: message instanceof Refusal ? message : (verdicts.shift() as Outcome),
    }));
    if (blockage && !report.json) throw blockage;
    await report.record(outcomes);
  }
}

/**
 * An array on one line is a sound message, but a file that starts with one is often meant as a list of them.
 */
function warnOfArray(line: InputLine | undefined): void {
  if (line?.number === 1 && typeof line.text === 'string' && /^\[\s*\{/.test(line.text))
    note(
      `warning: Line 1 is an array, and goes out as one message. For one for each item, use "jq -c '.[]'".`,
    );
}

function messageOn<T>({ text }: InputLine, messages: LineMessages<T>): T | Refusal {
  return text instanceof Refusal ? text : attempt(() => messages.read(text));
}

/**
 * A file can be read twice, so all of it is checked first. Text must be whole: no line of it may be refused.
 */
async function checkFile(
  flags: PublishFlags,
  messages: LineMessages<unknown>,
  signal: AbortSignal,
): Promise<void> {
  for await (const lines of linesOf(flags, signal)) {
    for (const line of flags.text ? lines : []) {
      const cause = messageOn(line, messages);
      if (isRefusal(cause))
        throw new Refusal(cause.reason, `line ${line.number}: ${cause.message}`, { cause });
    }
  }
}
