import { asValue, printable, quote } from '../../base/refusal.ts';
import { positionsIn } from '../../formats/streams/message.ts';
import { skepFor, UsageError } from '../arguments.ts';
import type { ErasureFlags } from '../erasures.ts';
import {
  checkedReason,
  confirmErasure,
  failOn,
  listed,
  mayBeRecorded,
  pendingProblems,
} from '../erasures.ts';
import { note, print } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';

export type MessageFlags = { stream: string; partition?: number; position?: number; through?: number };

export async function eraseMessagesCommand(
  flags: ErasureFlags & MessageFlags,
  signal: AbortSignal,
): Promise<void> {
  const { stream, partition = 0, position, through = position } = flags;
  if (position === undefined || through === undefined)
    throw new UsageError('Say which message to erase, with --position.');
  if (through < position)
    throw new UsageError('--through lies before --position. Give the first and then the last.');
  if (flags.receipt && through > position)
    throw new UsageError(
      '--receipt is for one message. For several, ask "skep receipt --erasure" for each afterwards.',
    );
  const reason = checkedReason(flags);
  const skep = await skepFor(flags, signal);
  const streamId = await skep.session.streamId(stream);
  const subject = `${positionsIn({ partition, from: position, to: through + 1 })} of ${quote(streamId, 250)}`;
  await confirmErasure(subject, flags, signal);

  const report = await skep.streams
    .erase(streamId, { partition, position, through, reason })
    .catch(mayBeRecorded);
  const problems = pendingProblems(report.pending);
  if (!report.purged)
    problems.push(
      `Nobody is served it any more, but its bytes are still in NATS. ${report.purgeProblem} The cluster goes on trying. Run this command again to see whether it is done.`,
    );
  const saveReceipt = async (path: string): Promise<null> => {
    const onWarning = (warning: string): void => note(`warning: ${warning}`);
    await replaceFile(
      path,
      await skep.proofs.messageReceipt({ streamId, partition, position, erasure: true }, { onWarning }),
    );
    return null;
  };
  const failure = flags.receipt ? await saveReceipt(flags.receipt).catch(asValue) : null;
  const receipt = failure ? undefined : flags.receipt;
  const outcome =
    problems.length > 0
      ? `The erasure of ${subject} is not complete.`
      : `Erased ${subject}${report.alreadyErased ? ` already, at ${report.erasedAt}` : ''}.`;
  const describe = (): string =>
    [
      printable(outcome),
      listed(
        'Members that have not rewritten their archives:',
        report.pending.map(({ problem }) => problem),
      ),
      listed('What no erasure reaches:', report.outOfReach),
      receipt && `Wrote its receipt to ${quote(receipt, 300)}.`,
    ]
      .filter(Boolean)
      .join('\n\n');
  print(flags.json, { ...report, receipt }, describe, outcome);
  failOn(problems, failure);
}
