import { word } from '../../../base/bytes.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import { decode } from '../../../codec/codec.ts';
import type { LedgerEvent } from '../../../events/ledger.ts';
import { STREAM_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { packedWord, readBytesAt } from '../../../formats/ethereum/storage-layout.ts';
import { ACCOUNT_BYTES } from '../../../formats/keys/identity.ts';
import { userKeyOf } from '../../../formats/keys/key-types.ts';
import { checkEncryptionKey } from '../../../formats/streams/encryption/key-wrap.ts';
import type { ReaderChange, ReaderKey } from '../../../formats/streams/encryption/reader-key.ts';
import {
  isQuantumResistant,
  isSignedByReader,
  READERS_MAX,
  readerChange,
  recipientOf,
} from '../../../formats/streams/encryption/reader-key.ts';
import type { StateSlots } from '../history.ts';
import type { LedgerState } from '../state.ts';
import { ruleBroken } from '../state.ts';
import { Directory } from '../vaults/directory.ts';
import { Registry, streamNotFound } from './registry.ts';

// Who may join an encrypted stream, and how its readers stand in the state.

/** `recipient` is the start of the hash of the reader's key, to tell a new key from the one that it has. */
export const joinedWord = packedWord({ issuedAt: 6, recipient: 6 });

export function joinedWordOf(reader: ReaderKey): bigint {
  return joinedWord.pack({ ...reader, recipient: recipientOf(reader.userId, reader).readUIntBE(0, 6) });
}

export async function hasJoinedWith(
  state: StateSlots,
  streamId: string,
  reader: ReaderKey,
): Promise<boolean> {
  const stored = await state.read('streams', STREAM_SLOTS.joined(streamId, userKeyOf(reader.userId)));
  return (
    stored !== 0n && joinedWord.unpack(stored).recipient === joinedWord.unpack(joinedWordOf(reader)).recipient
  );
}

/** A user may join before it is granted. No key is wrapped for it until then. */
export async function checkJoin(
  state: LedgerState,
  { streamId, reader }: LedgerEvent<'ReaderJoined'>,
): Promise<Refusal | null> {
  const stream = await new Registry(state).stream(streamId);
  if (!stream) return streamNotFound(streamId);
  if (!stream.encrypted) return notEncrypted(streamId);
  if (!isSignedByReader(state.cluster.genesis, streamId, reader))
    return new Refusal(
      'bad_signature',
      'The encryption key is not signed by its reader, for this stream. Join again.',
    );
  if (await isHeldByCluster(state, reader.userId)) return clusterHoldsKey();
  if (stream.quantumResistant && !isQuantumResistant(reader))
    return new Refusal(
      'key_type_refused',
      'This stream demands quantum-resistant readers. Join with an ML_DSA_87 key, and without RSA.',
    );
  return checkEncryptionKey(reader) ?? checkSuccession(state, streamId, reader);
}

async function checkSuccession(
  state: StateSlots,
  streamId: string,
  reader: ReaderKey,
): Promise<Refusal | null> {
  const before = await state.read('streams', STREAM_SLOTS.joined(streamId, userKeyOf(reader.userId)));
  if (before === 0n)
    return (await state.read('streams', STREAM_SLOTS.joinedCount(streamId))) < READERS_MAX
      ? null
      : new Refusal('too_large', `At most ${READERS_MAX} readers can ever join a stream. Create another.`);
  if (await hasJoinedWith(state, streamId, reader))
    return ruleBroken('the reader has joined with this key already');
  return reader.issuedAt > joinedWord.unpack(before).issuedAt
    ? null
    : new Refusal('out_of_order', 'The reader has joined with a later key. Join again to replace that one.');
}

/** Every node can work out the keys of the wallet and of the tenants' accounts. */
export async function isHeldByCluster(
  state: StateSlots & { cluster: { wallet: Buffer } },
  userId: Buffer,
): Promise<boolean> {
  if (userId.length !== ACCOUNT_BYTES) return false;
  return userId.equals(state.cluster.wallet) || (await new Directory(state).tenantWith(userId)) !== null;
}

export function clusterHoldsKey(): Refusal {
  return new Refusal(
    'not_permitted',
    `The cluster's own keys neither publish to an encrypted stream nor read it. Use a key of your own, from "skep identity generate", with --key-file.`,
  );
}

export function notEncrypted(streamId: string): Refusal {
  return new Refusal(
    'not_encrypted',
    `The stream ${quote(streamId, 250)} is not encrypted, and has no keys. Create one with --encrypted.`,
  );
}

export async function readersDigestOf(state: StateSlots, streamId: string): Promise<Buffer> {
  return word(await state.read('streams', STREAM_SLOTS.readersDigest(streamId)));
}

export async function readerChangeOf(
  state: StateSlots,
  streamId: string,
  number: number,
): Promise<ReaderChange> {
  const bytes = await readBytesAt(STREAM_SLOTS.readerChange(streamId, number), (slot) =>
    state.read('streams', slot),
  );
  return decode(readerChange, bytes, 'change');
}
