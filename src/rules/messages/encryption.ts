import { quote, Refusal } from '../../base/refusal.ts';
import { CTR_OVERHEAD_BYTES, GCM_OVERHEAD_BYTES } from '../../formats/streams/encryption/ciphers.ts';
import type { KeyShare, KeyStatement } from '../../formats/streams/encryption/key-share.ts';
import { isAuthenticShare } from '../../formats/streams/encryption/key-share.ts';
import type { SignedMessage } from '../../formats/streams/message.ts';
import { isEncrypted } from '../../formats/streams/message.ts';
import { ruleBroken } from '../ledger/state.ts';
import { clusterHoldsKey, notEncrypted } from '../ledger/streams/readers.ts';
import type { Stream } from '../ledger/streams/registry.ts';

// What an encrypted stream demands of messages and of the keys that are shared for it.

export function checkEncryption(message: SignedMessage, { streamId, encrypted }: Stream): Refusal | null {
  if (!isEncrypted(message))
    return encrypted
      ? new Refusal(
          'encryption_required',
          `The stream ${quote(streamId, 250)} takes only encrypted messages. Publish with "skep publish --key-file", or with the client library and a key.`,
        )
      : null;
  if (!encrypted) return notEncrypted(streamId);
  const { scheme, content, groupKeyId, keyEpoch, newGroupKey } = message;
  const isSound =
    scheme === 'skep'
      ? content.length >= GCM_OVERHEAD_BYTES &&
        /^[0-9a-f]{64}$/.test(groupKeyId) &&
        keyEpoch !== null &&
        !newGroupKey
      : content.length >= CTR_OVERHEAD_BYTES && groupKeyId !== '';
  return isSound
    ? null
    : new Refusal(
        'malformed',
        `The message is not encrypted as the ${scheme} scheme has it. See docs/encryption.md.`,
      );
}

/** So the first message after a revocation cannot stand under a key that the revoked reader has. */
export function checkKeyEpoch({ keyEpoch = null }: SignedMessage, stream: Stream | null): Refusal | null {
  if (keyEpoch === null || keyEpoch === stream?.keyEpoch) return null;
  return new Refusal(
    'stale_key',
    "The stream's readers have changed since this key was made. Make a new key, and publish the message again.",
  );
}

/** `knownHash` is that of the key which the publisher has shared under this id before. */
export function checkShare(
  genesis: Buffer,
  share: KeyShare,
  { stream, knownHash }: { stream: Stream; knownHash: Buffer | null },
): Refusal | null {
  const { statement, wraps } = share;
  if (!stream.encrypted) return notEncrypted(stream.streamId);
  if (!isAuthenticShare(genesis, share))
    return new Refusal(
      'bad_signature',
      "The signature is not the publisher's for this key. Send it as it was signed.",
    );
  if (knownHash && !knownHash.equals(statement.keyHash))
    return new Refusal(
      'malformed',
      `The id ${quote(statement.groupKeyId, 128)} names another key already. Choose a new id.`,
    );
  if (statement.groupKeyId === '' || wraps.some(({ wrapped }) => wrapped.length === 0))
    return new Refusal('malformed', 'A key needs an id, and a wrapped key cannot be empty.');
  return null;
}

/** A statement that somebody sends again must not bring an earlier key back into use. */
export function replacesKeyInUse(statement: KeyStatement, inUse: KeyStatement | null): boolean {
  return statement.use !== null && statement.issuedAt > (inUse?.issuedAt ?? -1);
}

export function checkNewShare({ isRecorded }: { isRecorded: boolean }): Refusal | null {
  return isRecorded ? ruleBroken('the log has this share of a key already') : null;
}

/** Every node has the wallet's key, and could read whatever that encrypts. */
export function checkPublisher(
  publisherId: Buffer,
  stream: Stream | null,
  { wallet }: { wallet: Buffer },
): Refusal | null {
  return stream?.encrypted && publisherId.equals(wallet) ? clusterHoldsKey() : null;
}
