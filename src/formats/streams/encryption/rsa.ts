import { Refusal } from '../../../base/refusal.ts';

// RSA as Streamr uses it: OAEP with SHA-1, and a public key that travels as PEM text.

const ALGORITHM = { name: 'RSA-OAEP', hash: 'SHA-1' };
const [BITS_MIN, BITS_MAX] = [2048, 8192];
const PUBLIC_PEM = /^-----BEGIN PUBLIC KEY-----\n([A-Za-z0-9+/=\n]+)-----END PUBLIC KEY-----\n$/;
const PRIVATE_PEM = /-----BEGIN PRIVATE KEY-----([A-Za-z0-9+/=\s]+)-----END PRIVATE KEY-----/;
/** The DER of the smallest key. The rules look no deeper, since libraries differ in what they accept. */
const SPKI_BYTES_MIN = 290;

export function problemOfRsaKey(pem: Buffer): string | null {
  const der = spkiIn(pem);
  if (der.length === 0) return 'is no RSA public key in PEM, with LF line ends and a final one';
  return der.length < SPKI_BYTES_MIN ? `has fewer than ${BITS_MIN} bits` : null;
}

export async function encryptRsa(pem: Buffer, plaintext: Buffer): Promise<Buffer> {
  const key = await crypto.subtle.importKey('spki', Uint8Array.from(spkiIn(pem)), ALGORITHM, false, [
    'encrypt',
  ]);
  requireSize(key.algorithm);
  return Buffer.from(await crypto.subtle.encrypt(ALGORITHM, key, Uint8Array.from(plaintext)));
}

export async function openRsaKey(
  pem: string,
): Promise<{ publicKey: Buffer; unwrap(wrapped: Buffer): Promise<Buffer | null> }> {
  const { subtle } = crypto;
  const der = Uint8Array.from(Buffer.from(PRIVATE_PEM.exec(pem)?.[1]?.replace(/\s/g, '') ?? '', 'base64'));
  const key = await subtle
    .importKey('pkcs8', der, ALGORITHM, true, ['decrypt'])
    .catch((cause) =>
      Promise.reject(badRsaKey('is no private RSA key in PKCS #8 PEM without a password', cause)),
    );
  requireSize(key.algorithm);
  const { n = '', e = '' } = await subtle.exportKey('jwk', key);
  const half = await subtle.importKey('jwk', { kty: 'RSA', n, e }, ALGORITHM, true, ['encrypt']);
  const lines = Buffer.from(await subtle.exportKey('spki', half))
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return {
    publicKey: Buffer.from(`-----BEGIN PUBLIC KEY-----\n${lines}-----END PUBLIC KEY-----\n`),
    unwrap: (wrapped) =>
      subtle.decrypt(ALGORITHM, key, Uint8Array.from(wrapped)).then(
        (plaintext) => Buffer.from(plaintext),
        () => null,
      ),
  };
}

function spkiIn(pem: Buffer): Buffer {
  return Buffer.from(PUBLIC_PEM.exec(pem.toString('latin1'))?.[1]?.replaceAll('\n', '') ?? '', 'base64');
}

function requireSize(algorithm: object): void {
  const { modulusLength: bits } = algorithm as { modulusLength: number };
  if (bits < BITS_MIN || bits > BITS_MAX)
    throw badRsaKey(`has ${bits} bits, and not ${BITS_MIN} to ${BITS_MAX}`);
}

function badRsaKey(problem: string, cause?: unknown): Refusal {
  const remedy =
    '"openssl pkey -in FILE" converts a key, and "openssl genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:4096" makes one.';
  return new Refusal('bad_configuration', `The RSA key ${problem}. ${remedy}`, { cause });
}
