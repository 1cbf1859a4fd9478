import { hex } from '../../base/bytes.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import type { RequestOf } from '../../cluster/protocol/endpoint.ts';
import { ERASED_PER_REQUEST_MAX, MESSAGES } from '../../cluster/protocol/messages.ts';
import type { MessageErasureReport } from '../../formats/vaults/reports.ts';
import { isoTime } from '../../log/entry-time.ts';
import { StreamLog } from '../../log/stream-log.ts';
import { checkErasureReason } from '../../rules/stamps/erasure.ts';
import type { Services } from '../services.ts';
import { COPIES_OUT_OF_REACH, formerMembersOf } from './spread.ts';

/** Erases the positions from `from` up to `to`. It can be repeated. */
export async function eraseMessages(
  { messages, ledger, messenger }: Services,
  request: RequestOf<typeof MESSAGES.erase>,
): Promise<MessageErasureReport> {
  const { streamId, partition, from, to, reason } = request;
  orThrow(checkErasureReason(reason));
  if (to <= from || to - from > ERASED_PER_REQUEST_MAX)
    throw new Refusal(
      'malformed',
      `One erasure takes 1 to ${ERASED_PER_REQUEST_MAX} messages, and its last position cannot lie before its first.`,
    );
  const { count, erasedAt } = await messages.ask(request, MESSAGES.erase, request);
  const log = messages.logOf(request);
  const { members, problem } = await messages.ask(request, MESSAGES.purge, { log });
  const replicas = (await new StreamLog(messenger.bus, log).stream.state())?.replicas ?? 1;
  const outOfReach = [
    ...COPIES_OUT_OF_REACH,
    'Receipts that were made for these messages hold them whole.',
    "Each message's publisher, times, position and hash, and the reason, stay in the log.",
    ...(replicas > 1
      ? ["The stream's Raft logs on the NATS servers keep the bytes until NATS compacts them."]
      : []),
    ...members
      .filter(({ hasOldCopies }) => hasOldCopies)
      .map(
        ({ overlay }) =>
          `Member ${hex(overlay)} has put older or damaged files aside, which only its operator deletes.`,
      ),
    ...formerMembersOf(ledger),
  ];
  return {
    streamId,
    partition,
    position: from,
    through: to - 1,
    erasedAt: isoTime(erasedAt),
    alreadyErased: count === 0,
    purged: problem === null,
    purgeProblem: problem,
    erasedOn: members.filter((member) => member.problem === null).map(({ overlay }) => hex(overlay)),
    pending: members.flatMap(({ overlay, isAway, problem }) =>
      problem === null ? [] : { overlay: hex(overlay), live: !isAway, problem },
    ),
    outOfReach,
  };
}
