import { hex, tryParseHex } from '../formats/bytes.ts';
import { readObject } from '../formats/ethereum-json.ts';
import { SigningKey } from '../formats/identity.ts';
import { parseJson } from '../formats/json-shape.ts';
import {
  EthereumKeyPairIdentity,
  type Identity,
  identityFrom,
  type KeyPairConfig,
  signingKeyOf,
} from '../formats/key-pairs.ts';
import { decryptKeystore, isKeystore } from '../formats/keystore.ts';
import { attempt, messageOf, quote, Refusal } from '../refusal.ts';
import { readTextFile } from '../user-files.ts';

// A key file holds 32 bytes in hex, `{keyType, publicKey, privateKey}`, or a keystore. Errors never quote it.

export async function readIdentityFile(path: string, passwordFile?: string): Promise<Identity> {
  const text = (await readTextFile(path, 'key file')).trim();
  if (!text.startsWith('{')) return new EthereumKeyPairIdentity(hex(secretIn(text, path)));
  try {
    const json = attempt(() => readObject(parseJson(text, 'It'), 'key'));
    if (json instanceof Refusal)
      throw new Error('It is not valid JSON. Make a new one with "skep identity generate".');
    if (!isKeystore(json)) return identityFrom(json as KeyPairConfig);
    const password = await readPassword(passwordFile);
    if (password === null)
      throw new Error('It is encrypted. Give its password in --key-password-file or SKEP_KEY_PASSWORD.');
    return decryptKeystore(json, password);
  } catch (cause) {
    throw new Refusal(
      'bad_configuration',
      `The key file ${quote(path, 300)} cannot be used. ${messageOf(cause)}`,
      { cause },
    );
  }
}

export async function readKeyFile(path: string, passwordFile?: string): Promise<SigningKey> {
  return signingKeyOf(await readIdentityFile(path, passwordFile));
}

/** The file's first line, or else the variable. Null if there is neither. */
export async function readPassword(passwordFile: string | undefined): Promise<string | null> {
  if (!passwordFile) return process.env.SKEP_KEY_PASSWORD || null;
  return (await readTextFile(passwordFile, 'password file')).replace(/\n.*/s, '');
}

function secretIn(text: string, path: string): Buffer {
  const secret = tryParseHex(text);
  if (secret?.length === 32 && SigningKey.isValidSecret(secret)) return secret;
  const found = !secret
    ? 'is not hexadecimal'
    : secret.length === 32
      ? 'is no secp256k1 key'
      : `has ${secret.length} bytes`;
  const remedy =
    'It must hold 32 bytes as 64 hexadecimal digits, as from "openssl rand -hex 32", or only the JSON from "skep identity generate".';
  throw new Refusal('bad_configuration', `The key in ${quote(path, 300)} ${found}. ${remedy}`);
}
