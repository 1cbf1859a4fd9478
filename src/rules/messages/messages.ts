import { Refusal } from '../../base/refusal.ts';
import type { KeyType } from '../../formats/keys/key-types.ts';
import { lengthProblem, userKeyOf } from '../../formats/keys/key-types.ts';
import type { MessageHeader } from '../../formats/streams/message.ts';
import {
  checkContent,
  compareRefs,
  isEncrypted,
  type MessageRef,
  noSuchPartition,
  type SignedMessage,
} from '../../formats/streams/message.ts';
import { ruleBroken } from '../ledger/state.ts';
import type { Stream } from '../ledger/streams/registry.ts';
import { permissionDenied, type Registry, streamNotFound } from '../ledger/streams/registry.ts';
import { checkEncryption } from './encryption.ts';

// What a message must pass, in this order: its signature, its stream's terms, and its chain.

/** What the registry says of one publisher on one stream, at one ledger index. */
export type Terms = { stream: Stream | null; permittedUntil: number };

export const NO_TERMS: Terms = { stream: null, permittedUntil: 0 };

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

/** Returns the stream, if the publisher may write to it. */
export function streamOpenTo(
  { streamId, publisherId }: Pick<SignedMessage, 'streamId' | 'publisherId'>,
  { stream, permittedUntil }: Terms,
  time: number,
): Stream | Refusal {
  if (!stream) return streamNotFound(streamId);
  return permittedUntil > time ? stream : permissionDenied(streamId, userKeyOf(publisherId), 'publish');
}

export function checkKeyType(keyType: KeyType, { quantumResistant }: Stream): Refusal | null {
  if (!quantumResistant || keyType === 'ML_DSA_87') return null;
  return new Refusal(
    'key_type_refused',
    'This stream demands quantum-resistant signatures. Sign with an ML_DSA_87 key.',
  );
}

export function checkTerms(message: SignedMessage, terms: Terms, time: number): Refusal | null {
  const stream = streamOpenTo(message, terms, time);
  if (stream instanceof Refusal) return stream;
  if (message.partition >= stream.partitions) return noSuchPartition(message.partition, stream.partitions);
  if (message.scheme === 'streamr' && stream.signatures !== 'streamr') {
    return new Refusal(
      'scheme_refused',
      'This stream takes only the skep scheme. Sign with that, or update the stream with --signatures streamr.',
    );
  }
  return (
    checkKeyType(message.keyType, stream) ??
    checkEncryption(message, stream) ??
    (isEncrypted(message) ? null : checkContent(message))
  );
}

/** A message may leave a gap, which subscribers are told of. It may not go back or fork. */
export function checkOrder(message: MessageHeader, head: MessageRef | null): Refusal | null {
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

export function leavesGap({ prevMsgRef: previous }: MessageHeader, head: MessageRef | null): boolean {
  return previous !== null && (!head || compareRefs(previous, head) > 0);
}

type Place = { position: number; gap: boolean };

/** Replay decides a message's place again. `decided` is null if the log has that message already. */
export function checkRecord({ position, gap }: Place, decided: Place | null): Refusal | null {
  if (decided?.position === position && decided.gap === gap) return null;
  return ruleBroken('a message is repeated, or is not where its record says');
}
