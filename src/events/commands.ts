import { keccak256 } from '../formats/bytes.ts';
import { ethereumMessageDigest, recoverSigner, type SigningKey } from '../formats/identity.ts';
import {
  account,
  bool,
  encode,
  hash32,
  signature,
  text,
  uint,
  uint256,
  uintUpTo,
  type Value,
} from './codec.ts';
import { struct, union } from './composite.ts';

export const LABEL_BYTES_MAX = 256;
export const label = text(LABEL_BYTES_MAX);

/** What a key's holder can ask of the ledger. */
export const command = union({
  Join: [1, { signer: account, overlayNonce: hash32, light: bool }],
  Drain: [2, { overlay: hash32 }],
  Remove: [3, { overlay: hash32 }],
  CreateBatch: [
    10,
    { owner: account, salt: hash32, amountPerChunk: uint256, depth: uintUpTo(255), immutable: bool, label },
  ],
});

export const signedCommand = struct({ nonce: uint, command, signature });

export type Command = Value<typeof command>;
export type CommandOf<Type extends Command['type']> = Extract<Command, { type: Type }>;
export type SignedCommand = Value<typeof signedCommand>;

const COMMAND_DOMAIN = Buffer.from('skep command 1\n');
const signedPart = struct({ genesis: hash32, nonce: uint, command });

/** Also the command's transaction hash. The genesis hash binds it to one cluster. */
export function commandHash(genesis: Buffer, { nonce, command }: Omit<SignedCommand, 'signature'>): Buffer {
  return keccak256(COMMAND_DOMAIN, encode(signedPart, { genesis, nonce, command }));
}

export function signCommand(
  genesis: Buffer,
  nonce: number,
  command: Command,
  key: SigningKey,
): SignedCommand {
  return {
    nonce,
    command,
    signature: key.sign(ethereumMessageDigest(commandHash(genesis, { nonce, command }))),
  };
}

export function senderOf(genesis: Buffer, signed: SignedCommand): Buffer | null {
  return recoverSigner(ethereumMessageDigest(commandHash(genesis, signed)), signed.signature);
}
