import { asBuffer, EMPTY, hex, keccak256, ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { attempt, Refusal } from '../../base/refusal.ts';
import { parseStoredJson } from '../../base/text/json-shape.ts';
import { readObject } from '../ethereum/ethereum-json.ts';
import { addressIn } from './chunk.ts';

// Mantaray 0.2, Bee's manifest: a trie over paths in which each node is a file of its own.
//   node: obfuscation key [32] | version [31] | reference length [1] | entry | bitmap of forks [32] | forks
//   fork: type [1] | prefix length [1] | prefix [30] | reference | metadata length [2] and JSON, if any

export const PREFIX_BYTES_MAX = 30;
export const NODE_BYTES_MAX = 1024 * 1024;
export const FORK_TYPES = { value: 2, edge: 4, separator: 8, metadata: 16 };

const KEY_BYTES = 32;
const VERSION = keccak256(Buffer.from('mantaray:0.2')).subarray(0, 31);
const HEADER_BYTES = KEY_BYTES + VERSION.length + 1;

export type Metadata = Record<string, string>;
export type Fork = { type: number; prefix: Buffer; reference: Buffer; metadata: Metadata | null };
/** `entry` is empty or zeros where no file lies. Forks ascend by their first byte. */
export type ManifestNode = { entry: Buffer; forks: Fork[] };

export function serializeNode({ entry, forks }: ManifestNode, obfuscationKey: Buffer): Buffer {
  const bitmap = Buffer.alloc(32);
  for (const { prefix } of forks)
    bitmap[at(prefix, 0) >> 3] = at(bitmap, at(prefix, 0) >> 3) | (1 << (at(prefix, 0) % 8));
  const parts = forks.flatMap(({ type, prefix, reference, metadata }) => [
    Buffer.of(type, prefix.length),
    Buffer.concat([prefix], PREFIX_BYTES_MAX),
    reference,
    metadata ? serializeMetadata(metadata) : EMPTY,
  ]);
  return obfuscated(
    Buffer.concat([obfuscationKey, VERSION, Buffer.of(entry.length), entry, bitmap, ...parts]),
  );
}

/** Byte for byte as Bee writes it, with Go's order of keys and escapes, since references depend on that. */
function serializeMetadata(metadata: Metadata): Buffer {
  const text = JSON.stringify(metadata, Object.keys(metadata).sort()).replace(
    /[<>&\u2028\u2029]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  const used = 2 + Buffer.byteLength(text);
  const bytes = Buffer.alloc(used === 32 ? used : used + 32 - (used % 32), '\n');
  bytes.writeUInt16BE(bytes.length - 2);
  bytes.write(text, 2);
  return bytes;
}

/** Takes at least the first 64 bytes of a file. */
export function looksLikeManifest(start: Buffer): boolean {
  return obfuscated(start.subarray(0, HEADER_BYTES))
    .subarray(KEY_BYTES, HEADER_BYTES - 1)
    .equals(VERSION);
}

/** A node's forks are encrypted if it is, so their references are as long as its own. */
export function parseNode(bytes: Buffer, reference: Buffer): ManifestNode {
  if (!looksLikeManifest(bytes))
    throw badManifest(reference, 'it does not begin like one. Fetch it from /bytes');
  const plain = obfuscated(bytes);
  let offset = HEADER_BYTES - 1;
  const take = (length: number): Buffer => {
    if (offset + length > plain.length)
      throw badManifest(reference, `it ends after ${plain.length} bytes, in the middle of a field`);
    offset += length;
    return plain.subarray(offset - length, offset);
  };
  const entry = take(take(1).readUInt8());
  if (![0, 32, 64].includes(entry.length))
    throw badManifest(reference, `its entry has ${entry.length} bytes`);
  const bitmap = take(32);
  const forks: Fork[] = [];
  for (let byte = 0; byte < 256; byte++) {
    if (!((at(bitmap, byte >> 3) >> (byte % 8)) & 1)) continue;
    const [type = 0, length = 0] = take(2);
    const prefix = take(PREFIX_BYTES_MAX).subarray(0, length);
    if (length > PREFIX_BYTES_MAX || prefix[0] !== byte)
      throw badManifest(reference, `its fork for byte ${byte} has an impossible prefix`);
    forks.push({
      type,
      prefix,
      reference: take(reference.length),
      metadata: type & FORK_TYPES.metadata ? parseMetadata(take(take(2).readUInt16BE()), reference) : null,
    });
  }
  return { entry, forks };
}

function parseMetadata(bytes: Buffer, reference: Buffer): Metadata {
  const json = attempt(() => readObject(parseStoredJson(bytes, 'It') ?? {}, 'metadata'));
  if (json instanceof Refusal) throw badManifest(reference, "a fork's metadata is no JSON object");
  return Object.fromEntries(
    Object.entries(json).filter((pair): pair is [string, string] => typeof pair[1] === 'string'),
  );
}

/** It is its own inverse. */
function obfuscated(bytes: Buffer): Buffer {
  if (bytes.subarray(0, KEY_BYTES).equals(ZERO_HASH)) return bytes;
  return asBuffer(
    bytes.map((byte, index) => (index < KEY_BYTES ? byte : byte ^ at(bytes, index % KEY_BYTES))),
  );
}

export function badManifest(reference: Buffer, problem: string): Refusal {
  return new Refusal('invalid_manifest', `${hex(addressIn(reference))} is no usable manifest: ${problem}.`);
}
