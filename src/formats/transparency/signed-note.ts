import { ed25519 } from '@noble/curves/ed25519.js';
import { asBuffer, hex, hex0x, sha256 } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { SigningKey } from '../keys/identity.ts';

// Checkpoints as C2SP specifies them: a tlog-checkpoint in a signed-note, with Ed25519.

export const NOTE_BYTES_MAX = 16 * 1024;
const ED25519 = Buffer.of(1);

export type TreeHead = { size: number; root: Buffer };
export type Checkpoint = TreeHead & { genesis: Buffer };
export type NoteSignature = { name: string; bytes: Buffer };
export type SignedCheckpoint = Checkpoint & { signatures: NoteSignature[] };
/** A member as the signer of checkpoints. */
export type Witness = { signer: Buffer; checkpointKey: Buffer };

/** A node's Ed25519 key follows from its own key, so there is no second one to back up. */
export function checkpointKeyOf(nodeKey: SigningKey): Buffer {
  return asBuffer(ed25519.getPublicKey(nodeKey.derive('checkpoint key')));
}

/** The key's id and the signature, as a signature line has them. */
export function signCheckpoint(checkpoint: Checkpoint, nodeKey: SigningKey): Buffer {
  const id = keyIdOf({ signer: nodeKey.address, checkpointKey: checkpointKeyOf(nodeKey) });
  return Buffer.concat([id, ed25519.sign(Buffer.from(textOf(checkpoint)), nodeKey.derive('checkpoint key'))]);
}

export function hasSigned(witness: Witness, checkpoint: SignedCheckpoint): boolean {
  const { bytes } = checkpoint.signatures.find(({ name }) => name === keyNameOf(witness)) ?? {};
  if (bytes?.length !== 68 || !bytes.subarray(0, 4).equals(keyIdOf(witness))) return false;
  return ed25519.verify(bytes.subarray(4), Buffer.from(textOf(checkpoint)), witness.checkpointKey, {
    zip215: false,
  });
}

export function keyNameOf({ signer }: Pick<Witness, 'signer'>): string {
  return `skep/${hex0x(signer)}`;
}

/** What other implementations of signed notes take as a public key. */
export function verifierKeyOf(witness: Witness): string {
  return [
    keyNameOf(witness),
    hex(keyIdOf(witness)),
    Buffer.concat([ED25519, witness.checkpointKey]).toString('base64'),
  ].join('+');
}

export function formatCheckpoint(checkpoint: SignedCheckpoint): string {
  const lines = checkpoint.signatures.map(({ name, bytes }) => `— ${name} ${bytes.toString('base64')}\n`);
  return `${textOf(checkpoint)}\n${lines.join('')}`;
}

/** Checks the form only. */
export function parseCheckpoint(note: string): SignedCheckpoint {
  const lines = note.trimEnd().split('\n');
  const field = (line: number, pattern: RegExp, wanted: string): string[] => {
    const match = pattern.exec(lines[line] ?? '');
    if (match) return match.slice(1);
    throw new Refusal(
      'malformed',
      `Line ${line + 1} of the checkpoint is not ${wanted}. Save one with "skep checkpoint".`,
    );
  };
  const base64 = (line: number, text = ''): Buffer => {
    const bytes = Buffer.from(text, 'base64');
    if (bytes.toString('base64') !== text) field(line, /^\b$/, 'canonical base64');
    return bytes;
  };
  const [genesis = ''] = field(0, /^skep\/([0-9a-f]{64})\/ledger$/, "a Skep ledger's origin");
  const [size] = field(1, /^([1-9]\d{0,13})$/, 'a size');
  const root = base64(2, field(2, /^([A-Za-z0-9+/]{43}=)$/, 'a root hash')[0]);
  field(3, /^$/, 'empty');
  const signatures = Array.from({ length: Math.max(1, lines.length - 4) }, (_, number) => {
    const [name = '', bytes] = field(4 + number, /^— ([^\s+]+) (\S{8,})$/, 'a signature');
    return { name, bytes: base64(4 + number, bytes) };
  });
  return { genesis: Buffer.from(genesis, 'hex'), size: Number(size), root, signatures };
}

function textOf({ genesis, size, root }: Checkpoint): string {
  return `skep/${hex(genesis)}/ledger\n${size}\n${root.toString('base64')}\n`;
}

function keyIdOf(witness: Witness): Buffer {
  return sha256(Buffer.from(`${keyNameOf(witness)}\n`), ED25519, witness.checkpointKey).subarray(0, 4);
}
