import type { Reason } from '../../../base/refusal.ts';
import { isRefusal, printable, Refusal } from '../../../base/refusal.ts';
import { xmlElement } from '../xml/writer.ts';

// S3's errors, and which of them stands for each of Skep's refusals.

const STATUSES = {
  AuthorizationHeaderMalformed: 400,
  AuthorizationQueryParametersError: 400,
  BadDigest: 400,
  BadRequest: 400,
  EntityTooLarge: 400,
  EntityTooSmall: 400,
  IncompleteBody: 400,
  InvalidArgument: 400,
  InvalidBucketName: 400,
  InvalidDigest: 400,
  InvalidPart: 400,
  InvalidPartOrder: 400,
  InvalidRequest: 400,
  InvalidRetentionPeriod: 400,
  InvalidTag: 400,
  InvalidToken: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MetadataTooLarge: 400,
  RequestHeaderSectionTooLarge: 400,
  XAmzContentSHA256Mismatch: 400,
  AccessDenied: 403,
  InvalidAccessKeyId: 403,
  QuotaExceeded: 403,
  RequestTimeTooSkewed: 403,
  SignatureDoesNotMatch: 403,
  NoSuchBucket: 404,
  NoSuchKey: 404,
  NoSuchLifecycleConfiguration: 404,
  NoSuchObjectLockConfiguration: 404,
  NoSuchUpload: 404,
  NoSuchVersion: 404,
  ObjectLockConfigurationNotFoundError: 404,
  MethodNotAllowed: 405,
  BucketAlreadyExists: 409,
  BucketAlreadyOwnedByYou: 409,
  BucketNotEmpty: 409,
  InvalidBucketState: 409,
  MissingContentLength: 411,
  PreconditionFailed: 412,
  InvalidRange: 416,
  InternalError: 500,
  NotImplemented: 501,
  ServiceUnavailable: 503,
  SlowDown: 503,
  InsufficientStorage: 507,
} as const;

export type ErrorCode = keyof typeof STATUSES;
export type HeaderValues = Record<string, string | number | null | undefined>;

const CODES: Partial<Record<Reason, ErrorCode>> = {
  malformed: 'InvalidArgument',
  invalid_name: 'InvalidArgument',
  invalid_retention: 'InvalidArgument',
  key_too_long: 'KeyTooLongError',
  invalid_tag: 'InvalidTag',
  invalid_part: 'InvalidPart',
  part_order: 'InvalidPartOrder',
  part_too_small: 'EntityTooSmall',
  too_large: 'EntityTooLarge',
  unauthorized: 'InvalidAccessKeyId',
  permission_denied: 'AccessDenied',
  object_locked: 'AccessDenied',
  quota_exceeded: 'QuotaExceeded',
  vault_not_found: 'NoSuchBucket',
  key_not_found: 'NoSuchKey',
  erased: 'NoSuchKey',
  version_not_found: 'NoSuchVersion',
  multipart_not_found: 'NoSuchUpload',
  vault_exists: 'BucketAlreadyExists',
  vault_not_empty: 'BucketNotEmpty',
  vault_state: 'InvalidBucketState',
  precondition_failed: 'PreconditionFailed',
  not_built: 'NotImplemented',
  upgrade_needed: 'NotImplemented',
  overloaded: 'SlowDown',
  storage_full: 'InsufficientStorage',
  // The cluster gave the upload up, as when it took this node for dead. Clients send it again after a 503.
  upload_aborted: 'ServiceUnavailable',
};

/** What the metrics count an error as that is S3's own. Any other counts as malformed. */
const REASONS: Partial<Record<number, Reason>> = {
  403: 'permission_denied',
  404: 'not_found',
  409: 'vault_state',
  412: 'precondition_failed',
  416: 'range_not_satisfiable',
  500: 'internal',
  501: 'not_built',
};

export class S3Error extends Refusal {
  readonly headers: HeaderValues;

  constructor(
    readonly code: ErrorCode,
    message: string,
    { headers = {}, cause }: { headers?: HeaderValues; cause?: unknown } = {},
  ) {
    super(isRefusal(cause) ? cause.reason : (REASONS[STATUSES[code]] ?? 'malformed'), message, { cause });
    this.headers = headers;
  }

  override get status(): number {
    return STATUSES[this.code];
  }
}

export function asS3Error(cause: unknown): S3Error {
  if (cause instanceof S3Error) return cause;
  if (!isRefusal(cause))
    return new S3Error('InternalError', "The request failed unexpectedly. The node's log has the cause.");
  // A chunk that is not found is the cluster's fault. A 404 would tell a backup tool that the object never was.
  const fallback =
    cause.kind === 'invalid'
      ? 'InvalidRequest'
      : cause.kind === 'unavailable'
        ? 'ServiceUnavailable'
        : 'InternalError';
  return new S3Error(CODES[cause.reason] ?? fallback, cause.message, { cause });
}

/** `what` is the subject of a sentence. */
export function notImplemented(what: string): S3Error {
  return new S3Error('NotImplemented', `${what} is not supported. See docs/s3.md for what is.`);
}

export function errorXml({ code, message }: S3Error, requestId: string): string {
  return xmlElement('Error', { Code: code, Message: printable(message), RequestId: requestId });
}
