import { Refusal } from '../../base/refusal.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { lengthProblem, userKeyOf } from '../../formats/keys/key-types.ts';
import {
  checkContent,
  compareRefs,
  type MessageRef,
  noSuchPartition,
  type SignedMessage,
} from '../../formats/streams/message.ts';
import type { Stream } from '../ledger/registry.ts';
import { permissionDenied, type Registry, streamNotFound } from '../ledger/registry.ts';
import { ruleBroken } from '../ledger/state.ts';

// What a message must pass, in this order: its signature, its stream's terms, and its chain.

/** What the registry says of one publisher on one stream, at one ledger index. */
export type Terms = { stream: Stream | null; permittedUntil: number };

export async function termsOf(registry: Registry, streamId: string, userKey: Buffer): Promise<Terms> {
  const stream = await registry.stream(streamId);
  return { stream, permittedUntil: stream ? await registry.permittedUntil(stream, userKey, 'publish') : 0 };
}

/** Why a signature that does not verify is wrong. */
export function badSignature({ keyType, publisherId, signature, scheme }: SignedMessage): Refusal {
  const [ofKey, ofSignature] = [
    lengthProblem(keyType, 'publicKey', publisherId),
    lengthProblem(keyType, 'signature', signature),
  ];
  if (ofKey || ofSignature)
    return new Refusal(
      'bad_signature',
      `The ${ofKey ? 'publisherId' : 'signature'} ${ofKey ?? ofSignature}. Check the keyType.`,
    );
  return new Refusal(
    'bad_signature',
    `The signature is not the publisher's for these fields, in the ${scheme} scheme. Send the message as it was signed.`,
  );
}

export function checkTerms(
  message: SignedMessage,
  { stream, permittedUntil }: Terms,
  time: number,
): Refusal | null {
  if (!stream) return streamNotFound(message.streamId);
  if (permittedUntil <= time)
    return permissionDenied(message.streamId, userKeyOf(message.publisherId), 'publish');
  if (message.partition >= stream.partitions) return noSuchPartition(message.partition, stream.partitions);
  if (message.scheme === 'streamr' && stream.signatures !== 'streamr') {
    return new Refusal(
      'scheme_refused',
      'This stream takes only the skep scheme. Sign with that, or update the stream with --signatures streamr.',
    );
  }
  if (stream.quantumResistant && message.keyType !== 'ML_DSA_87') {
    return new Refusal(
      'key_type_refused',
      'This stream demands quantum-resistant signatures. Sign with an ML_DSA_87 key.',
    );
  }
  return checkContent(message);
}

/** A message may leave a gap, which subscribers are told of. It may not go back or fork. */
export function checkOrder(message: SignedMessage, head: MessageRef | null): Refusal | null {
  const { prevMsgRef: previous } = message;
  if (previous && compareRefs(previous, message) >= 0) {
    return new Refusal(
      'out_of_order',
      'The prevMsgRef is not earlier than the message. Name the message before it, or null.',
    );
  }
  if (!head || (compareRefs(message, head) > 0 && compareRefs(previous ?? head, head) >= 0)) return null;
  return new Refusal(
    'out_of_order',
    `The chain has reached timestamp ${head.timestamp}, sequence number ${head.sequenceNumber}. Go on from there, or start another chain.`,
  );
}

export function leavesGap({ prevMsgRef: previous }: SignedMessage, head: MessageRef | null): boolean {
  return previous !== null && (!head || compareRefs(previous, head) > 0);
}

/** Replay decides a message's place again. `decided` is null if the log has that message already. */
export function checkRecord(
  { position, gap }: MessageLogEvent,
  decided: MessageLogEvent | null,
): Refusal | null {
  if (decided?.position === position && decided.gap === gap) return null;
  return ruleBroken('a message is repeated, or is not where its record says');
}
