import { hex, keccak256, randomBytes } from '../../base/bytes.ts';
import { messageOf, Refusal } from '../../base/refusal.ts';
import { readData, readObject } from '../ethereum/ethereum-json.ts';
import { type Identity, identityFrom, type KeyPairConfig } from './key-pairs.ts';
import { KEY_TYPES } from './key-types.ts';
import { aesCounterMode, pbkdf2Key, scryptKey } from './keystore-ciphers.ts';

// Ethereum's Web3 Secret Storage, version 3. The other key types add `keyType` and `publicKey`.

const SCRYPT = { n: 2 ** 17, r: 8, p: 1, dklen: 32 };
/** Four times the work that geth asks for, so that no file can make us compute for minutes. */
const SCRYPT_WORK_MAX = 2 ** 23;
const PBKDF2_ROUNDS_MAX = 10_000_000;

export function encryptKeystore(identity: Identity, password: string): object {
  const { keyType, publicKey, privateKey } = identity.exportKeys();
  const kdfparams = { ...SCRYPT, salt: hex(randomBytes(32)) };
  const [derived, iv] = [deriveKey('scrypt', kdfparams, password), randomBytes(16)];
  const ciphertext = crypt(derived, iv, readData(privateKey, 'private key'));
  return {
    version: 3,
    id: crypto.randomUUID(),
    ...(keyType === KEY_TYPES[0] ? { address: hex(identity.publicKey) } : { keyType, publicKey }),
    crypto: {
      cipher: 'aes-128-ctr',
      cipherparams: { iv: hex(iv) },
      ciphertext: hex(ciphertext),
      kdf: 'scrypt',
      kdfparams,
      mac: hex(macOf(derived, ciphertext)),
    },
  };
}

export function isKeystore(json: Record<string, unknown>): boolean {
  return Boolean(json.crypto ?? json.Crypto);
}

export function decryptKeystore(keystore: unknown, password: string): Identity {
  const json = readObject(keystore, 'keystore');
  const { cipher, cipherparams, ciphertext, kdf, kdfparams, mac } = readObject(
    json.crypto ?? json.Crypto,
    'crypto',
  );
  if (Number(json.version) !== 3 || cipher !== 'aes-128-ctr')
    throw unusable('is not of version 3 with aes-128-ctr');
  const encrypted = readData(ciphertext, 'ciphertext');
  const derived = deriveKey(kdf, readObject(kdfparams, 'kdfparams'), password);
  if (!macOf(derived, encrypted).equals(readData(mac, 'mac', 32))) {
    throw new Refusal(
      'bad_configuration',
      'The password is wrong, or the keystore is damaged. Check the password.',
    );
  }
  const privateKey = hex(
    crypt(derived, readData(readObject(cipherparams, 'cipherparams').iv, 'iv', 16), encrypted),
  );
  return identityFrom({
    privateKey,
    publicKey: json.publicKey ?? json.address,
    keyType: json.keyType,
  } as KeyPairConfig);
}

function deriveKey(kdf: unknown, parameters: Record<string, unknown>, password: string): Buffer {
  const [n = 0, r = 0, p = 0, rounds = 0] = ['n', 'r', 'p', 'c'].map((name) => Number(parameters[name]));
  const [secret, salt] = [password.normalize('NFKC'), readData(parameters.salt, 'salt')];
  try {
    if (kdf === 'scrypt' && n * r * p <= SCRYPT_WORK_MAX)
      return scryptKey(secret, salt, { N: n, r, p, maxmem: 256 * SCRYPT_WORK_MAX });
    if (kdf === 'pbkdf2' && rounds <= PBKDF2_ROUNDS_MAX) return pbkdf2Key(secret, salt, rounds);
  } catch (error) {
    throw unusable(`has invalid kdfparams (${messageOf(error)})`);
  }
  throw unusable(
    `needs scrypt with n × r × p up to ${SCRYPT_WORK_MAX}, or pbkdf2 with up to ${PBKDF2_ROUNDS_MAX} rounds`,
  );
}

/** Counter mode is its own inverse. */
function crypt(derived: Buffer, iv: Buffer, bytes: Buffer): Buffer {
  return aesCounterMode(derived.subarray(0, 16), iv, bytes);
}

function macOf(derived: Buffer, ciphertext: Buffer): Buffer {
  return keccak256(derived.subarray(16), ciphertext);
}

function unusable(problem: string): Refusal {
  return new Refusal('bad_configuration', `The keystore ${problem}. Export the key again.`);
}
