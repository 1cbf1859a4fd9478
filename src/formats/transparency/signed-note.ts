import { ed25519 } from '@noble/curves/ed25519.js';
import { asBuffer, hex, hex0x, sha256 } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { SigningKey } from '../keys/identity.ts';

// Checkpoints as C2SP specifies them: a tlog-checkpoint in a signed-note, with Ed25519.

/** Sixteen post-quantum signatures fit, as signed-note asks. */
export const NOTE_BYTES_MAX = 128 * 1024;
const SIGNATURES_MAX = 100;
const KEY_ID_BYTES = 4;

/** The bytes by which signed-note names a kind of signature. */
export const KEY_KINDS = { plain: 1, cosigning: 4 } as const;

export type TreeHead = { size: number; root: Buffer };
export type Checkpoint = TreeHead & { genesis: Buffer };
export type NoteSignature = { name: string; bytes: Buffer };
export type SignedCheckpoint = Checkpoint & { signatures: NoteSignature[] };
export type NoteKey = { name: string; kind: number; publicKey: Buffer };
/** A member as the signer of checkpoints. */
export type CheckpointSigner = { signer: Buffer; checkpointKey: Buffer };

export function originOf(genesis: Buffer): string {
  return `skep/${hex(genesis)}/ledger`;
}

/** The checkpoint without its signatures, which is what they sign. */
export function textOf({ genesis, size, root }: Checkpoint): string {
  return `${originOf(genesis)}\n${size}\n${root.toString('base64')}\n`;
}

export function keyIdOf({ name, kind, publicKey }: NoteKey): Buffer {
  return sha256(Buffer.from(`${name}\n`), Buffer.of(kind), publicKey).subarray(0, KEY_ID_BYTES);
}

/** A public key as other implementations of signed notes take it. */
export function formatVerifierKey(key: NoteKey): string {
  return `${key.name}+${hex(keyIdOf(key))}+${Buffer.concat([Buffer.of(key.kind), key.publicKey]).toString('base64')}`;
}

/** Null unless it is an Ed25519 key whose id follows from its name and bytes. */
export function parseVerifierKey(text: string): NoteKey | null {
  const [, name, id, encoded] = /^([^\s+]+)\+([0-9a-f]{8})\+([A-Za-z0-9+/]{44})$/i.exec(text) ?? [];
  if (!name || !id || !encoded) return null;
  const bytes = Buffer.from(encoded, 'base64');
  const key = { name, kind: at(bytes, 0), publicKey: bytes.subarray(1) };
  return hex(keyIdOf(key)) === id.toLowerCase() ? key : null;
}

/** The signatures that claim to be this key's. A line with another name or another id is some other key's. */
export function signaturesBy(key: NoteKey, signatures: readonly NoteSignature[]): Buffer[] {
  const id = keyIdOf(key);
  return signatures
    .filter(({ name, bytes }) => name === key.name && bytes.subarray(0, KEY_ID_BYTES).equals(id))
    .map(({ bytes }) => bytes.subarray(KEY_ID_BYTES));
}

export function isSignatureOf(publicKey: Buffer, text: string, signature: Buffer): boolean {
  return (
    signature.length === 64 && ed25519.verify(signature, Buffer.from(text), publicKey, { zip215: false })
  );
}

export function isSignedWith(key: NoteKey, checkpoint: SignedCheckpoint): boolean {
  // Only the first is tried, so that a note full of false lines costs no more than one.
  const [signature] = signaturesBy(key, checkpoint.signatures);
  return signature !== undefined && isSignatureOf(key.publicKey, textOf(checkpoint), signature);
}

/** Signs checkpoints under one name. */
export class NoteSigner {
  readonly key: NoteKey;
  readonly #secret: Buffer;

  constructor(name: string, secret: Buffer) {
    this.#secret = secret;
    this.key = { name, kind: KEY_KINDS.plain, publicKey: asBuffer(ed25519.getPublicKey(secret)) };
  }

  sign(checkpoint: Checkpoint): NoteSignature {
    const signature = ed25519.sign(Buffer.from(textOf(checkpoint)), this.#secret);
    return { name: this.key.name, bytes: Buffer.concat([keyIdOf(this.key), signature]) };
  }
}

/** A node's Ed25519 key follows from its own key, so there is no second one to back up. */
export function memberSignerOf(nodeKey: SigningKey): NoteSigner {
  return new NoteSigner(`skep/${hex0x(nodeKey.address)}`, nodeKey.derive('checkpoint key'));
}

/**
 * The ledger's one lasting key, which outside witnesses know it by. Every node derives it from the cluster
 * key.
 */
export function logSignerOf(wallet: SigningKey, genesis: Buffer): NoteSigner {
  return new NoteSigner(originOf(genesis), wallet.derive(`log key ${hex(genesis)}`));
}

export function noteKeyOf({ signer, checkpointKey }: CheckpointSigner): NoteKey {
  return { name: `skep/${hex0x(signer)}`, kind: KEY_KINDS.plain, publicKey: checkpointKey };
}

export function hasSigned(member: CheckpointSigner, checkpoint: SignedCheckpoint): boolean {
  return isSignedWith(noteKeyOf(member), checkpoint);
}

export function formatCheckpoint(checkpoint: SignedCheckpoint): string {
  const lines = checkpoint.signatures.map(({ name, bytes }) => `— ${name} ${bytes.toString('base64')}\n`);
  return `${textOf(checkpoint)}\n${lines.join('')}`;
}

/** Null unless the line has the form of a signature. */
export function parseSignatureLine(line: string): NoteSignature | null {
  const [, name, encoded] = /^— ([^\s+\p{Cc}]+) (\S{8,})$/u.exec(line) ?? [];
  const bytes = encoded ? canonicalBase64(encoded) : null;
  return name && bytes && bytes.length > KEY_ID_BYTES ? { name, bytes } : null;
}

/** A checkpoint may have been pasted from a mail or a terminal, which pad its lines. */
export function tidyCheckpoint(text: string): string {
  const lines = text.trimStart().split('\n');
  return lines.map((line) => line.trim()).join('\n');
}

/** Checks the form only. */
export function parseCheckpoint(note: string): SignedCheckpoint {
  const lines = note.trimEnd().split('\n');
  if (note.length > NOTE_BYTES_MAX || lines.length > 4 + SIGNATURES_MAX) {
    const problem = `A checkpoint has at most ${NOTE_BYTES_MAX / 1024} KiB and ${SIGNATURES_MAX} signatures.`;
    throw new Refusal('too_large', `${problem} Remove the signatures that you do not need.`);
  }
  const field = <T>(line: number, wanted: string, read: (text: string) => T | null | undefined): T => {
    const value = read(lines[line] ?? '');
    if (value) return value;
    throw new Refusal(
      'malformed',
      `Line ${line + 1} of the checkpoint is not ${wanted}. Save one with "skep checkpoint".`,
    );
  };
  const genesis = field(
    0,
    "a Skep ledger's origin",
    (text) => /^skep\/([0-9a-f]{64})\/ledger$/.exec(text)?.[1],
  );
  const size = field(1, 'a size', (text) => /^[1-9]\d{0,13}$/.exec(text)?.[0]);
  const root = field(2, 'a root hash', (text) => (/^[^=]{43}=$/.test(text) ? canonicalBase64(text) : null));
  field(3, 'empty', (text) => text === '');
  const signatures = Array.from({ length: Math.max(1, lines.length - 4) }, (_, number) =>
    field(4 + number, 'a signature', parseSignatureLine),
  );
  return { genesis: Buffer.from(genesis, 'hex'), size: Number(size), root, signatures };
}

function canonicalBase64(text: string): Buffer | null {
  const bytes = Buffer.from(text, 'base64');
  return bytes.toString('base64') === text ? bytes : null;
}
