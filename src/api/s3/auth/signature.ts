import { quote } from '../../../base/refusal.ts';
import type { ErrorCode } from '../http/errors.ts';
import { S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';
import { splitAt } from '../http/target.ts';

// Reading a request's Signature Version 4, from its Authorization header or from its query.

export const ALGORITHM = 'AWS4-HMAC-SHA256';
export const UNSIGNED_PAYLOAD = 'UNSIGNED-PAYLOAD';

const SKEW_MINUTES_MAX = 15;
const EXPIRES_SECONDS_MAX = 7 * 86_400;

/**
 * `timestamp` is as it is signed, such as 20260131T120000Z. `payloadHash` may name a form of streaming instead.
 * A presigned URL's sender may give one that its signer did not know, so `signedHash` is the one that is signed.
 */
export type Signature = {
  accessKeyId: string;
  scope: string;
  timestamp: string;
  signedHeaders: string[];
  value: string;
  payloadHash: string;
  signedHash: string;
  isPresigned: boolean;
};

type Fields = Record<'credential' | 'signedHeaders' | 'value', string | undefined>;

/** It also refuses a signature that does not hold at this time, or leaves out a header that it must cover. */
export function parseSignature(request: S3Request, now: number): Signature {
  const authorization = request.sentHeaders.get('authorization');
  const isPresigned = request.parameter('X-Amz-Algorithm') !== undefined;
  if (authorization && isPresigned)
    throw new S3Error('InvalidArgument', 'The request is signed both in a header and in its query. Use one.');
  if (
    /^AWS /.test(authorization ?? '') ||
    (!authorization && request.parameter('AWSAccessKeyId') !== undefined)
  )
    throw new S3Error(
      'InvalidRequest',
      `Signature Version 2 is not supported. Use ${ALGORITHM}, which boto3 and aws-cli call the signature_version s3v4.`,
    );
  if (!authorization && !isPresigned)
    throw new S3Error(
      'AccessDenied',
      'The request is not signed. Sign it with an access key, such as the one that "skep s3-env" prints.',
    );
  const signature = authorization ? fromHeader(request, authorization, now) : fromQuery(request, now);
  // The hash of the payload is signed in a line of its own.
  const unsigned = [...request.sentHeaders.keys(), 'host'].find(
    (name) => /^(host$|x-amz-(?!content-sha256$))/.test(name) && !signature.signedHeaders.includes(name),
  );
  if (unsigned)
    throw new S3Error(
      'AccessDenied',
      `The signature does not cover the header ${quote(unsigned)}. Sign it too, or leave it out.`,
    );
  if (request.header('x-amz-security-token'))
    throw new S3Error('InvalidToken', 'Access keys of Skep have no session token. Unset AWS_SESSION_TOKEN.');
  return signature;
}

function fromHeader({ sentHeaders }: S3Request, authorization: string, now: number): Signature {
  const [algorithm, rest] = splitAt(authorization, ' ');
  if (algorithm !== ALGORITHM)
    throw new S3Error(
      'InvalidArgument',
      `The Authorization header must begin with ${ALGORITHM}. Use an S3 client.`,
    );
  const given = new Map(rest.split(',').map((field) => splitAt(field.trim(), '=')));
  const fields = {
    credential: given.get('Credential'),
    signedHeaders: given.get('SignedHeaders'),
    value: given.get('Signature'),
  };
  const time = timeOf(sentHeaders.get('x-amz-date') ?? sentHeaders.get('date') ?? '');
  if (time === null)
    throw new S3Error(
      'AccessDenied',
      'The request has no valid date. Send x-amz-date, such as 20260131T120000Z.',
    );
  if (Math.abs(time - now) > SKEW_MINUTES_MAX * 60_000)
    throw new S3Error(
      'RequestTimeTooSkewed',
      `The request's time is more than ${SKEW_MINUTES_MAX} minutes from this node's, which is ${new Date(now).toISOString()}. Set the clocks.`,
    );
  const signature = signatureOf(fields, time, 'AuthorizationHeaderMalformed');
  const payloadHash = sentHeaders.get('x-amz-content-sha256');
  if (payloadHash === undefined)
    throw new S3Error(
      'InvalidRequest',
      `The header x-amz-content-sha256 is missing. Send the body's SHA-256, or ${UNSIGNED_PAYLOAD}.`,
    );
  return { ...signature, payloadHash, signedHash: payloadHash, isPresigned: false };
}

function fromQuery(request: S3Request, now: number): Signature {
  const [algorithm, credential, signedHeaders, value, date = '', expires = ''] = [
    'Algorithm',
    'Credential',
    'SignedHeaders',
    'Signature',
    'Date',
    'Expires',
  ].map((name) => request.parameter(`X-Amz-${name}`));
  const time = timeOf(date);
  if (algorithm !== ALGORITHM || time === null || !/^-?\d{1,15}$/.test(expires))
    throw new S3Error(
      'AuthorizationQueryParametersError',
      `A presigned URL needs X-Amz-Algorithm=${ALGORITHM}, X-Amz-Date and X-Amz-Expires. Check that it is whole.`,
    );
  if (Number(expires) > EXPIRES_SECONDS_MAX)
    throw new S3Error(
      'AccessDenied',
      `A presigned URL lasts at most ${EXPIRES_SECONDS_MAX} seconds. Make one that ends sooner.`,
    );
  if (now >= time + Number(expires) * 1000)
    throw new S3Error('AccessDenied', 'The presigned URL has expired. Make a new one.');
  if (time - now > SKEW_MINUTES_MAX * 60_000)
    throw new S3Error('AccessDenied', 'The presigned URL is not valid yet. Set the clock of its signer.');
  const signature = signatureOf(
    { credential, signedHeaders, value },
    time,
    'AuthorizationQueryParametersError',
  );
  const payloadHash = request.header('x-amz-content-sha256') ?? UNSIGNED_PAYLOAD;
  const isAddedLater =
    request.sentHeaders.has('x-amz-content-sha256') &&
    !signature.signedHeaders.includes('x-amz-content-sha256');
  return {
    ...signature,
    payloadHash,
    signedHash: isAddedLater ? UNSIGNED_PAYLOAD : payloadHash,
    isPresigned: true,
  };
}

function signatureOf(
  { credential = '', signedHeaders, value }: Fields,
  time: number,
  code: ErrorCode,
): Omit<Signature, 'payloadHash' | 'signedHash' | 'isPresigned'> {
  const timestamp = timestampOf(time);
  const [, accessKeyId, scope] =
    /^([^/]{1,128})\/(\d{8}\/[\w.-]{0,64}\/s3\/aws4_request)$/.exec(credential) ?? [];
  if (!accessKeyId || !scope?.startsWith(timestamp.slice(0, 8)))
    throw new S3Error(
      code,
      "The credential must be KEY/DATE/REGION/s3/aws4_request, with the request's own date.",
    );
  if (!value || !signedHeaders || !/^[!-~]+$/.test(signedHeaders))
    throw new S3Error(code, 'The signature or its list of signed headers is missing. Use an S3 client.');
  return { accessKeyId, scope, timestamp, signedHeaders: signedHeaders.split(';'), value };
}

function timestampOf(time: number): string {
  return new Date(time).toISOString().replace(/[-:]|\.\d+/g, '');
}

/** Takes the signature's own form, and HTTP's. */
function timeOf(text: string): number | null {
  const iso = text.replace(/^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/, '$1-$2-$3T$4:$5:$6Z');
  const time =
    iso !== text || /^\w{3}, \d\d \w{3} \d{4} [\d:]{8} (GMT|[+-]0000)$/.test(text)
      ? Date.parse(iso)
      : Number.NaN;
  return Number.isNaN(time) ? null : time;
}
