import { Refusal } from '../../base/refusal.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { isoTime } from '../../log/entry-time.ts';
import { ruleBroken } from '../ledger/state.ts';
import { checkErasureReason } from '../stamps/erasure.ts';

// Which messages may be erased.

/** What the log knows of the messages that an erasure names. */
export type ErasureFacts = {
  /** How many positions the partition had before this entry. */
  positions: number;
  /** Whether an earlier erasure names any of them. */
  overlaps: boolean;
  /** The partition's first position that is not erased. */
  firstKept: number;
  /** When the last of them was accepted. */
  acceptedAt: number;
  /** The stream's retention, or 0. It outlasts the stream's deletion. */
  retainMs: number;
};

export function checkMessageErasure(
  { first, messages, byAge, reason }: MessageLogEvent<'MessagesErased'>,
  { positions, overlaps, firstKept, acceptedAt, retainMs }: ErasureFacts,
  time: number,
): Refusal | null {
  if (messages.length === 0 || first + messages.length > positions || overlaps)
    return ruleBroken('it erases messages that the partition does not have, or that are erased already');
  if (!byAge) return checkErasureReason(reason);
  if (first !== firstKept) return ruleBroken('messages are erased by age from the oldest on');
  return retainMs > 0 && acceptedAt + retainMs <= time
    ? null
    : ruleBroken("those messages have not reached their stream's retention");
}

export function messageErased(part: { partition: number }, position: number, time: number): Refusal {
  return new Refusal(
    'erased',
    `The message at position ${position} of partition ${part.partition} was erased by ${isoTime(time)}. "skep receipt --erasure" proves that.`,
  );
}

/** Nothing is left to compare it with, so it can be told neither for a repeat nor for a rival. */
export function repeatOfErased(position: number): Refusal {
  return new Refusal(
    'erased',
    `The message with this timestamp and sequence number stood at position ${position}, and was erased. It is not stored again.`,
  );
}
