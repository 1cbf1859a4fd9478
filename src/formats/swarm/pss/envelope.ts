import { keccak256, randomBytes } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { Refusal } from '../../../base/refusal.ts';
import { SigningKey, uncompressedKey } from '../../keys/identity.ts';
import { crypt, sharedSecret } from '../access/session.ts';
import { type ChunkBody, PAYLOAD_BYTES_MAX } from '../chunk.ts';

// A PSS message travels as a "trojan" chunk, which looks like any encrypted one.
//   span:      a hint, by which the recipient knows its key and topic
//   payload:   nonce [32] | x of an ephemeral key [32] | ciphertext, and noise to the end
//   plaintext: length [2] | the last 30 bytes of the message's hash | message

const NONCE_BYTES = 32;
const CIPHERTEXT_OFFSET = NONCE_BYTES + 32;
const HEADER_BYTES = 32;
/** The lowest bit of this byte of the nonce says whether the ephemeral key's y is odd. */
const PARITY_OFFSET = 28;
/** Leaves of plain files and their parities have smaller spans, and so has one hint in 2^48. */
const HINT_MIN = 2n ** 16n;

export const MESSAGE_BYTES_MAX = PAYLOAD_BYTES_MAX - CIPHERTEXT_OFFSET - HEADER_BYTES;

/** Without a recipient's public key, anybody who knows the topic can read it. */
export type Letter = { topic: Buffer; message: Buffer; recipient?: Buffer | undefined };

/** Bee hashes the text in the route even where it is the hex of a hash, as bee-js sends it. */
export function topicOf(text: string): Buffer {
  return keccak256(Buffer.from(text));
}

/** The key pair of messages that name no recipient. */
export function keyOfTopic(topic: Buffer): SigningKey {
  return new SigningKey(topic);
}

/** The chunk with a random nonce, whose first four bytes may still change. An ephemeral key serves once. */
export function sealEnvelope(
  { topic, message, recipient = keyOfTopic(topic).compressedPublicKey }: Letter,
  ephemeral: SigningKey = new SigningKey(SigningKey.randomSecret()),
): ChunkBody {
  if (message.length > MESSAGE_BYTES_MAX)
    throw new Refusal(
      'too_large',
      `A PSS message has at most ${MESSAGE_BYTES_MAX} bytes, not ${message.length}. Upload the content, ` +
        'and send its reference.',
    );
  const { cipherKey, hint } = keysFor(sharedSecret(ephemeral, recipient), topic);
  const [payload, publicKey] = [randomBytes(PAYLOAD_BYTES_MAX), ephemeral.compressedPublicKey];
  payload[PARITY_OFFSET] = (at(payload, PARITY_OFFSET) & 0xfe) | (at(publicKey, 0) & 1);
  payload.set(publicKey.subarray(1), NONCE_BYTES);
  payload.set(crypt(Buffer.concat([headerOf(message), message]), cipherKey), CIPHERTEXT_OFFSET);
  return { span: hint, payload };
}

/** Two comparisons that rule out nearly all chunks of plain files. Encrypted chunks pass. */
export function mayBeEnvelope({ span, payload }: ChunkBody): boolean {
  return payload.length === PAYLOAD_BYTES_MAX && span >= HINT_MIN;
}

/** Null if the chunk holds none. Either y gives the same shared secret, so the parity is not read. */
export function ephemeralKeyIn(body: ChunkBody): Buffer | null {
  if (!mayBeEnvelope(body)) return null;
  return uncompressedKey(
    Buffer.concat([Buffer.of(2), body.payload.subarray(NONCE_BYTES, CIPHERTEXT_OFFSET)]),
  );
}

/** The message, if the chunk holds an undamaged one for this shared secret and topic. */
export function openEnvelope({ span, payload }: ChunkBody, secret: Buffer, topic: Buffer): Buffer | null {
  const { cipherKey, hint } = keysFor(secret, topic);
  if (hint !== span) return null;
  const ciphertext = payload.subarray(CIPHERTEXT_OFFSET);
  const header = crypt(ciphertext.subarray(0, HEADER_BYTES), cipherKey);
  const length = header.readUInt16BE();
  if (length > MESSAGE_BYTES_MAX) return null;
  const message = crypt(ciphertext.subarray(0, HEADER_BYTES + length), cipherKey).subarray(HEADER_BYTES);
  return headerOf(message).equals(header) ? message : null;
}

function keysFor(secret: Buffer, topic: Buffer): { cipherKey: Buffer; hint: bigint } {
  const cipherKey = keccak256(secret, topic);
  return { cipherKey, hint: keccak256(cipherKey, topic).readBigUInt64LE() };
}

function headerOf(message: Buffer): Buffer {
  const header = keccak256(message);
  header.writeUInt16BE(message.length);
  return header;
}
