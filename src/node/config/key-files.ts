import { hex, tryParseHex } from '../../base/bytes.ts';
import { messageOf, quote, Refusal } from '../../base/refusal.ts';
import { characterAt, INVISIBLE, nameOfCharacter } from '../../base/text/characters.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { explainingText, readTextFile } from '../../base/text/user-files.ts';
import { readObject } from '../../formats/ethereum/ethereum-json.ts';
import { SigningKey } from '../../formats/keys/identity.ts';
import {
  EthereumKeyPairIdentity,
  type Identity,
  identityFrom,
  type KeyPairConfig,
  signingKeyOf,
} from '../../formats/keys/key-pairs.ts';
import { decryptKeystore, isKeystore } from '../../formats/keys/keystore.ts';

// A key file holds 32 bytes in hex, `{keyType, publicKey, privateKey}`, or a keystore. Errors never quote it.

const KEY_MEMBERS = ['keyType', 'publicKey', 'privateKey'];

export async function readIdentityFile(path: string, passwordFile?: string): Promise<Identity> {
  const text = await readTextFile(path, 'key file');
  if (!text.includes('{')) return new EthereumKeyPairIdentity(hex(secretIn(text, path)));
  try {
    // Blanking what surrounds the JSON keeps the numbers of its lines.
    const padded = text.replace(/^\s+/, (space) => space.replace(/[^\n]/g, ' ')).trimEnd();
    return await explainingText(padded, () => identityIn(padded, passwordFile));
  } catch (cause) {
    throw new Refusal(
      'bad_configuration',
      `The key file ${quote(path, 300)} cannot be used. ${messageOf(cause)}`,
      { cause },
    );
  }
}

async function identityIn(text: string, passwordFile: string | undefined): Promise<Identity> {
  const json = readObject(parseJson(text, 'It'), 'key');
  if (!isKeystore(json)) {
    requireExactNames(json);
    for (const key of [json.privateKey, json.publicKey]) requireHex(key, text);
    return identityFrom(json as KeyPairConfig);
  }
  const password = await readPassword(passwordFile);
  if (password === null)
    throw new Error('It is encrypted. Give its password in --key-password-file or SKEP_KEY_PASSWORD.');
  try {
    return decryptKeystore(json, password);
  } catch (cause) {
    const doubt = doubtAbout(password, passwordFile);
    throw doubt ? new Error(`${messageOf(cause)} ${doubt}`, { cause }) : cause;
  }
}

function requireHex(key: unknown, fileText: string): void {
  if (typeof key !== 'string' || !fileText.includes(key)) return;
  const stray = strayOffsetIn(key);
  if (stray === null) return;
  const character = characterAt(fileText, fileText.indexOf(`"${key}"`) + 1 + stray);
  throw new Error(
    `A key in it is not hexadecimal: it has ${character}. Correct it, or compare it with your backup.`,
  );
}

/** Where the first character stands that cannot belong to a key in hex, or null if there is none. */
function strayOffsetIn(text: string): number | null {
  const [sound = '', digits = ''] = /^\s*(?:0x)?([0-9a-f]*)/i.exec(text) ?? [];
  const next = text.slice(sound.length).search(/\S/);
  // White space after a whole secret is fine. Within one it is the fault.
  return next < 0 ? null : sound.length + (digits.length === 64 ? next : 0);
}

/** A misspelt `keyType` would be passed over, and the secret taken for a key of the default type. */
function requireExactNames(json: Record<string, unknown>): void {
  for (const name of Object.keys(json)) {
    const letters = name.replace(/[^a-z]/gi, '').toLowerCase();
    const meant = KEY_MEMBERS.find((member) => member.toLowerCase() === letters);
    if (meant && !(meant in json))
      throw new Refusal('malformed', `It has the member ${quote(name)}. Spell it ${quote(meant)}.`);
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

/** A sentence about what a password holds that its owner cannot see, or null. It gives away nothing else. */
export function doubtAbout(password: string, passwordFile: string | undefined): string | null {
  const source = passwordFile
    ? `line 1 of the password file ${quote(passwordFile, 300)}`
    : 'SKEP_KEY_PASSWORD';
  if (password === '') return `The password is ${source}, which is empty.`;
  const offset = [INVISIBLE, /^\s|\s$/]
    .map((pattern) => password.search(pattern))
    .find((found) => found >= 0);
  if (offset === undefined) return null;
  return `There is ${nameOfCharacter(password, offset)} in ${source}, which counts as part of the password.`;
}

function secretIn(text: string, path: string): Buffer {
  const secret = tryParseHex(text);
  if (secret?.length === 32 && SigningKey.isValidSecret(secret)) return secret;
  // The remedy is never a new key: this one may be a typing error away from what it owns.
  const remedy =
    'It must hold 64 hexadecimal digits, or a key in JSON, and nothing else. Correct it, or compare it with your backup.';
  throw new Refusal(
    'bad_configuration',
    `The key in ${quote(path, 300)} ${secretProblemIn(text)}. ${remedy}`,
  );
}

function secretProblemIn(text: string): string {
  const stray = strayOffsetIn(text);
  if (stray !== null) return `is not hexadecimal: it has ${characterAt(text, stray)}`;
  const { length } = text.trim().replace(/^0x/i, '');
  if (length === 64) return 'is no secp256k1 key';
  return length % 2 === 0 ? `has ${length / 2} bytes, not 32` : `has ${length} digits`;
}
