import type { KeyObject } from 'node:crypto';
import { p256 } from '@noble/curves/nist.js';
import { ml_dsa87 } from '@noble/post-quantum/ml-dsa.js';
import { asBuffer, hex, hex0x, sha256, tryParseHex } from '../../base/bytes.ts';
import { nodeCrypto } from '../../base/native/platform.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { ethereumMessageDigest, SigningKey } from './identity.ts';
import { canonicalUserId, KEY_TYPES, type KeyType, lengthProblem, p256Jwk } from './key-types.ts';

/** Keys in hex, with or without 0x. The public key follows from the private one, and is checked if given. */
export type KeyPairConfig = {
  privateKey: string;
  publicKey?: string | undefined;
  keyType?: KeyType | undefined;
};

/** A key pair that signs messages. Its private key never shows in logs or JSON. */
export abstract class Identity {
  readonly #privateKey: Buffer;

  protected constructor(
    readonly keyType: KeyType,
    readonly publicKey: Buffer,
    privateKey: Buffer,
  ) {
    this.#privateKey = privateKey;
  }

  /** What its messages carry as `publisherId`, and what permissions are granted to. */
  get userId(): string {
    return hex0x(this.publicKey);
  }

  abstract sign(payload: Buffer): Buffer;

  /** A secret for another use, from which the private key cannot be worked out. */
  derive(purpose: string): Buffer {
    return sha256(Buffer.from(`skep ${purpose} 1\n`), this.#privateKey);
  }

  exportKeys(): { keyType: KeyType; publicKey: string; privateKey: string } {
    return { keyType: this.keyType, publicKey: this.userId, privateKey: hex0x(this.#privateKey) };
  }
}

/** The default, and the only one that can also sign commands for the ledger. */
export class EthereumKeyPairIdentity extends Identity {
  readonly key: SigningKey;

  constructor(privateKey: string) {
    const secret = readKey('ECDSA_SECP256K1_EVM', 'privateKey', privateKey);
    if (!SigningKey.isValidSecret(secret)) throw badKey('privateKey', 'is no secp256k1 key');
    const key = new SigningKey(secret);
    super('ECDSA_SECP256K1_EVM', key.address, secret);
    this.key = key;
  }

  static generate(): EthereumKeyPairIdentity {
    return new EthereumKeyPairIdentity(hex(SigningKey.randomSecret()));
  }

  sign(payload: Buffer): Buffer {
    return this.key.sign(ethereumMessageDigest(payload));
  }
}

export class ECDSAKeyPairIdentity extends Identity {
  readonly #secret: Buffer;
  /** Node's own signing is many times quicker. */
  readonly #key: KeyObject | undefined;

  constructor(privateKey: string) {
    const secret = readKey('ECDSA_SECP256R1', 'privateKey', privateKey);
    if (!p256.utils.isValidSecretKey(secret)) throw badKey('privateKey', 'is no P-256 key');
    super('ECDSA_SECP256R1', asBuffer(p256.getPublicKey(secret, true)), secret);
    this.#secret = secret;
    this.#key = nodeCrypto?.createPrivateKey({
      format: 'jwk',
      key: { ...p256Jwk(this.publicKey), d: secret.toString('base64url') },
    });
  }

  static generate(): ECDSAKeyPairIdentity {
    return new ECDSAKeyPairIdentity(hex(asBuffer(p256.utils.randomSecretKey())));
  }

  sign(payload: Buffer): Buffer {
    if (!nodeCrypto || !this.#key) return asBuffer(p256.sign(payload, this.#secret));
    return nodeCrypto.sign('sha256', payload, { key: this.#key, dsaEncoding: 'ieee-p1363' });
  }
}

export class MLDSAKeyPairIdentity extends Identity {
  readonly #secret: Buffer;

  constructor(privateKey: string) {
    const secret = readKey('ML_DSA_87', 'privateKey', privateKey);
    let publicKey: Buffer;
    try {
      publicKey = asBuffer(ml_dsa87.getPublicKey(secret));
    } catch {
      throw badKey('privateKey', 'is no ML-DSA-87 key');
    }
    super('ML_DSA_87', publicKey, secret);
    this.#secret = secret;
  }

  static generate(): MLDSAKeyPairIdentity {
    return new MLDSAKeyPairIdentity(hex(asBuffer(ml_dsa87.keygen().secretKey)));
  }

  sign(payload: Buffer): Buffer {
    return asBuffer(ml_dsa87.sign(payload, this.#secret));
  }
}

const IDENTITIES = {
  ECDSA_SECP256K1_EVM: EthereumKeyPairIdentity,
  ECDSA_SECP256R1: ECDSAKeyPairIdentity,
  ML_DSA_87: MLDSAKeyPairIdentity,
};

export function parseKeyType(text: unknown = KEY_TYPES[0]): KeyType {
  const keyType = KEY_TYPES.find((name) => name === String(text).trim().toUpperCase());
  if (keyType) return keyType;
  throw new Refusal(
    'bad_configuration',
    `The keyType ${quote(String(text))} is unknown. Give one of ${KEY_TYPES.join(', ')}.`,
  );
}

export function generateIdentity(keyType?: KeyType): Identity {
  return IDENTITIES[parseKeyType(keyType)].generate();
}

export function identityFrom({ privateKey, publicKey, keyType }: KeyPairConfig): Identity {
  const identity = new IDENTITIES[parseKeyType(keyType)](privateKey);
  if (
    publicKey === undefined ||
    canonicalUserId(readKey(identity.keyType, 'publicKey', publicKey)).equals(identity.publicKey)
  )
    return identity;
  throw badKey('publicKey', 'does not belong to the privateKey');
}

/** The key that signs an identity's commands. */
export function signingKeyOf(identity: Identity): SigningKey {
  if (identity instanceof EthereumKeyPairIdentity) return identity.key;
  throw new Refusal(
    'not_permitted',
    `An ${identity.keyType} key can only publish and subscribe. Use an ${KEY_TYPES[0]} key for this.`,
  );
}

function readKey(keyType: KeyType, part: 'publicKey' | 'privateKey', text: unknown): Buffer {
  if (typeof text !== 'string') throw badKey(part, 'is missing, or is no string');
  const key = tryParseHex(text);
  const problem = key ? lengthProblem(keyType, part, key) : 'is not hexadecimal';
  if (!key || problem) throw badKey(part, String(problem));
  return key;
}

/** It never quotes the key, which may be secret. */
function badKey(part: string, problem: string): Refusal {
  return new Refusal(
    'bad_configuration',
    `The ${part} ${problem}. Check it and its keyType, and compare the key with your backup.`,
  );
}
