import { EMPTY, hex } from '../../../base/bytes.ts';
import { isRefusal, quote } from '../../../base/refusal.ts';
import { formatSize } from '../../../base/text/quantities.ts';
import type { Attributes } from '../../../events/vaults.ts';
import { withWholeBody } from '../../http/requests.ts';
import type { Caller } from '../auth/authenticate.ts';
import { UNSIGNED_PAYLOAD } from '../auth/signature.ts';
import type { DigestName } from '../digests/algorithms.ts';
import { Digester } from '../digests/digester.ts';
import type { ErrorCode } from '../http/errors.ts';
import { notImplemented, S3Error } from '../http/errors.ts';
import type { Reply } from '../http/reply.ts';
import type { S3Request } from '../http/request.ts';
import type { XmlElement } from '../xml/reader.ts';
import { malformedXml, parseXml } from '../xml/reader.ts';
import type { ChecksumAlgorithm } from './checksums.ts';
import { badChecksum, checksumInHeaders, headerOfChecksum, trailingAlgorithm } from './checksums.ts';
import { FrameDecoder } from './frames.ts';

const STREAMING_FORMS: Partial<Record<string, { isSigned: boolean; hasTrailer: boolean }>> = {
  'STREAMING-AWS4-HMAC-SHA256-PAYLOAD': { isSigned: true, hasTrailer: false },
  'STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER': { isSigned: true, hasTrailer: true },
  'STREAMING-UNSIGNED-PAYLOAD-TRAILER': { isSigned: false, hasTrailer: true },
};

export type Sender = { request: S3Request; reply: Reply; caller: Caller };

export type PayloadTerms = {
  bytesMax: number;
  tooLarge: ErrorCode;
  /** The checksum to compute if the request brings none. */
  fallback?: ChecksumAlgorithm;
  /** True if a checksum in the headers is not of the body, but of the object that the request completes. */
  isChecksumOfObject?: boolean;
};

/** A request's body. It ends without an error only if its length, its signatures and all its digests hold. */
export class Payload {
  /** Undefined if the request does not announce it. */
  readonly size: number | undefined;
  readonly algorithm: ChecksumAlgorithm | null;
  private readonly frames: FrameDecoder | null;
  private readonly trailing: ChecksumAlgorithm | null;
  private readonly claimed: { md5: Buffer | null; sha256: string | null; checksum: string | undefined };
  private computed = new Map<DigestName, Buffer>();

  /** It refuses at once whatever the headers alone show to be wrong. */
  constructor(
    private readonly sender: Sender,
    private readonly terms: PayloadTerms,
  ) {
    const {
      request,
      caller: { payloadHash, signer },
    } = sender;
    const form = Object.hasOwn(STREAMING_FORMS, payloadHash) ? STREAMING_FORMS[payloadHash] : undefined;
    const sha256 = form || payloadHash === UNSIGNED_PAYLOAD ? null : parsePayloadHash(payloadHash);
    // The form alone decides. Some clients frame their bodies without saying so in Content-Encoding.
    const size = request.headerNumber(form ? 'x-amz-decoded-content-length' : 'content-length');
    if (form && size === undefined)
      throw new S3Error(
        'MissingContentLength',
        'A body in frames needs the header x-amz-decoded-content-length.',
      );
    if (!form && (request.headerNumber('x-amz-decoded-content-length') ?? size) !== size)
      throw new S3Error(
        'InvalidRequest',
        'The body has a decoded length of its own, but x-amz-content-sha256 names no streaming form. Name one.',
      );
    if (!/^(chunked)?$/i.test(request.header('transfer-encoding') ?? ''))
      throw notImplemented('A compressed transfer encoding');
    this.requireFits(size ?? 0);
    const given = terms.isChecksumOfObject ? null : checksumInHeaders(request);
    this.trailing = trailingAlgorithm(request);
    if (this.trailing && (given || !form?.hasTrailer))
      throw new S3Error(
        'InvalidRequest',
        'x-amz-trailer needs a streaming form with a trailer, and no checksum in the headers.',
      );
    this.size = size;
    this.algorithm = this.trailing ?? given?.algorithm ?? terms.fallback ?? null;
    this.frames = form
      ? new FrameDecoder({
          signer: form.isSigned ? signer : null,
          hasTrailer: form.hasTrailer,
          size: size as number,
        })
      : null;
    this.claimed = { md5: parseContentMd5(request.header('content-md5')), sha256, checksum: given?.value };
  }

  async *read(): AsyncGenerator<Buffer> {
    const {
      algorithm,
      claimed: { sha256 },
    } = this;
    const digester = new Digester([
      'MD5',
      ...(algorithm ? [algorithm] : []),
      ...(sha256 ? ['SHA256' as const] : []),
    ]);
    yield* digester.watch(this.content());
    this.computed = digester.results;
    this.verify(this.frames?.end() ?? new Map());
  }

  get isChecksumGiven(): boolean {
    return this.trailing !== null || this.claimed.checksum !== undefined;
  }

  /** Call it once the body has been read. */
  digests(): Pick<Attributes, 'etag' | 'checksum'> {
    return digestsOfContent(this.computed, this.algorithm);
  }

  /** Leaving it early keeps the connection, so that the refusal gets through. */
  private async *content(): AsyncGenerator<Buffer> {
    const { reply } = this.sender;
    reply.writeContinue();
    let size = 0;
    try {
      for await (const piece of reply.request.iterator({ destroyOnReturn: false })) {
        for (const bytes of this.frames?.push(piece) ?? [piece]) {
          size += bytes.length;
          this.requireFits(size);
          yield bytes;
        }
      }
    } catch (cause) {
      throw isRefusal(cause)
        ? cause
        : new S3Error('IncompleteBody', 'The connection ended before the body did. Send it again.', {
            cause,
          });
    }
  }

  private verify(trailer: Map<string, string>): void {
    const {
      computed,
      trailing,
      claimed: { md5, sha256 },
    } = this;
    const name = trailing && headerOfChecksum(trailing);
    if ([...trailer.keys()].join() !== (name ?? ''))
      throw new S3Error(
        'MalformedTrailerError',
        `The trailer must have ${name ? `only ${name}, which x-amz-trailer announces` : 'nothing, since no x-amz-trailer was sent'}.`,
      );
    if (sha256 && sha256 !== computed.get('SHA256')?.toString('hex'))
      throw new S3Error(
        'XAmzContentSHA256Mismatch',
        'x-amz-content-sha256 is not the hash of the body, so nothing was stored. Send it again.',
      );
    if (md5 && !computed.get('MD5')?.equals(md5)) throw badChecksum('Content-MD5');
    const checksum = name ? trailer.get(name) : this.claimed.checksum;
    if (checksum !== undefined && checksum !== this.digests().checksum?.value)
      throw badChecksum(`${this.algorithm} checksum`);
  }

  private requireFits(size: number): void {
    const { bytesMax, tooLarge } = this.terms;
    if (size > bytesMax)
      throw new S3Error(
        tooLarge,
        `The body is too large. This operation takes at most ${formatSize(bytesMax)}.`,
      );
  }
}

/** As S3 shows them: the MD5 in hex as the ETag, and the checksum in base64. */
export function digestsOfContent(
  computed: Map<DigestName, Buffer>,
  algorithm: ChecksumAlgorithm | null,
): Pick<Attributes, 'etag' | 'checksum'> {
  return {
    etag: hex(computed.get('MD5') ?? EMPTY),
    checksum: algorithm && { algorithm, value: (computed.get(algorithm) as Buffer).toString('base64') },
  };
}

function parsePayloadHash(text: string): string {
  if (/^[0-9a-f]{64}$/i.test(text)) return text.toLowerCase();
  if (text.startsWith('STREAMING-')) throw notImplemented(`The form ${quote(text)}`);
  throw new S3Error(
    'InvalidArgument',
    `x-amz-content-sha256 is ${quote(text)}. Give the body's SHA-256 in hex, ${UNSIGNED_PAYLOAD} or a streaming form.`,
  );
}

function parseContentMd5(text: string | undefined): Buffer | null {
  if (text === undefined) return null;
  if (/^[A-Za-z0-9+/]{22}==$/.test(text)) return Buffer.from(text, 'base64');
  throw new S3Error(
    'InvalidDigest',
    `Content-MD5 is ${quote(text)}. Give the 16 bytes of the body's MD5 in base64.`,
  );
}

const XML_KIB_USUAL = 128;

/** Null for an empty body. */
export function readOptionalXml(
  sender: Sender,
  rootName: string,
  { kibibytesMax = XML_KIB_USUAL, isChecksumOfObject = false } = {},
): Promise<XmlElement | null> {
  const payload = new Payload(sender, {
    bytesMax: kibibytesMax * 1024,
    tooLarge: 'MaxMessageLengthExceeded',
    isChecksumOfObject,
  });
  return withWholeBody(payload.read(), async (body) => (body.length > 0 ? parseXml(body, rootName) : null));
}

export async function readXml(...args: Parameters<typeof readOptionalXml>): Promise<XmlElement> {
  return (
    (await readOptionalXml(...args)) ?? Promise.reject(malformedXml(`the body is empty. Send a ${args[1]}`))
  );
}
