import { createHmac, hash, timingSafeEqual } from 'node:crypto';
import { memoized } from '../../../base/collections.ts';
import { S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';
import { encodedPath, percentDecoded, percentEncoded } from '../http/target.ts';
import type { Signature } from './signature.ts';
import { ALGORITHM } from './signature.ts';

const EMPTY_HASH = hash('sha256', '');
const SIGNING_KEYS_MAX = 1024;

/** By secret and scope. Deriving one costs more than the rest of a check. */
const signingKeys = new Map<string, Buffer>();

function signingKeyOf(secret: string, scope: string): Buffer {
  if (signingKeys.size > SIGNING_KEYS_MAX) signingKeys.clear();
  return memoized(signingKeys, `${secret} ${scope}`, () =>
    scope
      .split('/')
      .reduce<Buffer>(
        (key, step) => createHmac('sha256', key).update(step).digest(),
        Buffer.from(`AWS4${secret}`),
      ),
  );
}

/** Checks the signatures of one request: its own, and the chain of those of its frames and its trailer. */
export class Signer {
  private readonly key: Buffer;
  private previous: string;

  constructor(
    private readonly signature: Signature,
    secret: string,
  ) {
    this.key = signingKeyOf(secret, signature.scope);
    this.previous = signature.value;
  }

  /** Some clients send one spelling of a path and sign another, so the usual spelling is tried too. */
  hasSigned(request: S3Request): boolean {
    const { path } = request.target;
    const holdsFor = (spelling: string): boolean =>
      this.holds(
        this.signature.value,
        ALGORITHM,
        hash('sha256', Buffer.from(canonicalRequest(request, spelling, this.signature), 'latin1')),
      );
    return holdsFor(path) || holdsFor(encodedPath(percentDecoded(path)));
  }

  /** `digest` is the SHA-256 of the frame's bytes, in hex. */
  requireFrame(given: string, digest: string): void {
    this.requireNext(given, 'PAYLOAD', `${EMPTY_HASH}\n${digest}`);
  }

  requireTrailer(given: string, lines: readonly string[]): void {
    this.requireNext(given, 'TRAILER', hash('sha256', lines.map((line) => `${line}\n`).join('')));
  }

  private requireNext(given: string, kind: string, hashes: string): void {
    if (!this.holds(given, `${ALGORITHM}-${kind}`, `${this.previous}\n${hashes}`))
      throw new S3Error(
        'SignatureDoesNotMatch',
        'A signature within the body is wrong, so nothing was stored. Send it again.',
      );
    this.previous = given;
  }

  private holds(given: string, algorithm: string, subject: string): boolean {
    const { timestamp, scope } = this.signature;
    const right = createHmac('sha256', this.key)
      .update(`${algorithm}\n${timestamp}\n${scope}\n${subject}`)
      .digest();
    return /^[0-9a-f]{64}$/.test(given) && timingSafeEqual(Buffer.from(given, 'hex'), right);
  }
}

function canonicalRequest(
  { method, target, sentHeaders }: S3Request,
  path: string,
  { signedHeaders, signedHash, isPresigned }: Signature,
): string {
  const compare = (one: string, other: string): number => Number(one > other) - Number(one < other);
  const query = target.query
    .filter(([name]) => !isPresigned || name !== 'X-Amz-Signature')
    .map(([name, value]) => [percentEncoded(name), percentEncoded(value)] as const)
    .sort((one, other) => compare(one[0], other[0]) || compare(one[1], other[1]))
    .map((pair) => pair.join('='));
  const headers = signedHeaders.map(
    (name) => `${name}:${(sentHeaders.get(name) ?? '').replace(/[ \t]+/g, ' ')}\n`,
  );
  return [method, path, query.join('&'), headers.join(''), signedHeaders.join(';'), signedHash].join('\n');
}
