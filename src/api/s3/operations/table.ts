import { quote } from '../../../base/refusal.ts';
import type { Call } from '../call.ts';
import { notImplemented } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import type { S3Request } from '../http/request.ts';
import {
  createBucket,
  getBucketLocation,
  getBucketVersioning,
  headBucket,
  listBuckets,
  putBucketVersioning,
  removeBucket,
} from './buckets.ts';
import { copyObject, uploadPartCopy } from './copies.ts';
import { deleteBucketLifecycle, getBucketLifecycle, putBucketLifecycle } from './lifecycle.ts';
import { listMultipartUploads, listObjects, listObjectVersions } from './listings.ts';
import {
  getObjectLegalHold,
  getObjectLockConfiguration,
  getObjectRetention,
  putObjectLegalHold,
  putObjectLockConfiguration,
  putObjectRetention,
} from './locks.ts';
import {
  abortMultipartUpload,
  completeMultipartUpload,
  createMultipartUpload,
  listParts,
  uploadPart,
} from './multipart.ts';
import { getObject, getObjectAttributes } from './reads.ts';
import { deleteObjectTagging, getObjectTagging, putObjectTagging } from './tagging.ts';
import { deleteObject, deleteObjects, putObject } from './writes.ts';

// Which operation a request asks for. One that asks for more than an operation does is refused, never passed on.

export type Operation = (call: Call) => Promise<Answer>;

/** `takes` are the other subresources that it allows, and `headers` its own after `x-amz-`. `meta-` stands for all metadata. */
type Row = [operation: Operation, terms?: { takes?: string[]; headers?: string[] }];

const LOCK = ['object-lock-mode', 'object-lock-retain-until-date', 'object-lock-legal-hold'];
const NEW_OBJECT = ['meta-', 'tagging', ...LOCK, 'acl', 'storage-class'];
const SOURCE_CONDITIONS = ['match', 'none-match', 'modified-since', 'unmodified-since'].map(
  (name) => `copy-source-if-${name}`,
);
const DIRECTIVES = ['metadata-directive', 'tagging-directive', 'object-annotation-directive'];
const VERSION = { takes: ['versionId'] };
const READ = { takes: ['versionId', 'partNumber'] };
const BYPASS = 'bypass-governance-retention';

/** By method, by what the path names, by subresource, and by whether the request names a source to copy. */
const OPERATIONS: Record<string, Row> = {
  'GET /': [listBuckets],
  'PUT /bucket': [createBucket, { headers: ['acl', 'bucket-object-lock-enabled', 'object-ownership'] }],
  'HEAD /bucket': [headBucket],
  'DELETE /bucket': [removeBucket],
  'GET /bucket': [listObjects],
  'GET /bucket?location': [getBucketLocation],
  'GET /bucket?versions': [listObjectVersions],
  'GET /bucket?uploads': [listMultipartUploads],
  'POST /bucket?delete': [deleteObjects, { headers: [BYPASS] }],
  'GET /bucket?versioning': [getBucketVersioning],
  'PUT /bucket?versioning': [putBucketVersioning],
  'GET /bucket?object-lock': [getObjectLockConfiguration],
  'PUT /bucket?object-lock': [putObjectLockConfiguration, { headers: ['bucket-object-lock-token'] }],
  'GET /bucket?lifecycle': [getBucketLifecycle],
  'PUT /bucket?lifecycle': [putBucketLifecycle, { headers: ['transition-default-minimum-object-size'] }],
  'DELETE /bucket?lifecycle': [deleteBucketLifecycle],

  'PUT /bucket/key': [putObject, { headers: NEW_OBJECT }],
  'PUT /bucket/key copy': [copyObject, { headers: [...NEW_OBJECT, ...SOURCE_CONDITIONS, ...DIRECTIVES] }],
  'GET /bucket/key': [getObject, READ],
  'HEAD /bucket/key': [getObject, READ],
  'DELETE /bucket/key': [deleteObject, { ...VERSION, headers: [BYPASS] }],
  'GET /bucket/key?attributes': [
    getObjectAttributes,
    { ...VERSION, headers: ['object-attributes', 'max-parts', 'part-number-marker'] },
  ],
  'GET /bucket/key?tagging': [getObjectTagging, VERSION],
  'PUT /bucket/key?tagging': [putObjectTagging, VERSION],
  'DELETE /bucket/key?tagging': [deleteObjectTagging, VERSION],
  'GET /bucket/key?retention': [getObjectRetention, VERSION],
  'PUT /bucket/key?retention': [putObjectRetention, { ...VERSION, headers: [BYPASS] }],
  'GET /bucket/key?legal-hold': [getObjectLegalHold, VERSION],
  'PUT /bucket/key?legal-hold': [putObjectLegalHold, VERSION],

  'POST /bucket/key?uploads': [createMultipartUpload, { headers: NEW_OBJECT }],
  // Some clients repeat the object's headers with each part, and with the list of parts.
  'PUT /bucket/key?uploadId': [uploadPart, { takes: ['partNumber'], headers: ['acl', 'storage-class'] }],
  'PUT /bucket/key?uploadId copy': [
    uploadPartCopy,
    { takes: ['partNumber'], headers: [...SOURCE_CONDITIONS, 'copy-source-range'] },
  ],
  'POST /bucket/key?uploadId': [completeMultipartUpload, { headers: [...NEW_OBJECT, 'mp-object-size'] }],
  'DELETE /bucket/key?uploadId': [abortMultipartUpload],
  'GET /bucket/key?uploadId': [listParts],
};

/** These ask for nothing, or are read for every operation that they can apply to. */
const COMMON_HEADERS =
  /^x-amz-(date|content-sha256|decoded-content-length|trailer|te|checksum-.*|sdk-.*|user-agent|api-version|security-token|request-payer|(source-)?expected-bucket-owner|optional-object-attributes|copy-source)$/;

/** Parameters that may be empty, and still are no subresource. */
const PLAIN_PARAMETERS =
  /^(prefix|delimiter|marker|start-after|continuation-token|encoding-type|fetch-owner|max-.*|.*-marker|response-.*|x-.*)$/i;
const VALUED_SUBRESOURCES = ['uploadId', 'versionId', 'partNumber'];

/** S3's other subresources, which are known by name even if a client gives them a value. */
const OTHER_SUBRESOURCES =
  /^(acl|policy|policyStatus|cors|website|logging|notification|replication|encryption|accelerate|analytics|inventory|metrics|ownershipControls|publicAccessBlock|requestPayment|intelligent-tiering|restore|select|torrent|session|renameObject)$/;
const OWN_SUBRESOURCES = new Set(Object.keys(OPERATIONS).flatMap((name) => /\?(\S+)/.exec(name)?.[1] ?? []));

export function operationFor(request: S3Request): Operation {
  const {
    method,
    target: { bucket, key, query },
  } = request;
  const subresources = query.filter(([name, value]) => isSubresource(name, value)).map(([name]) => name);
  const chosen = subresources.find((name) => name !== 'versionId' && name !== 'partNumber');
  const path = key ? '/bucket/key' : bucket ? '/bucket' : '/';
  const asked = `${method} ${path}${chosen === undefined ? '' : `?${chosen}`}${request.header('x-amz-copy-source') === undefined ? '' : ' copy'}`;
  const [operation, { takes = [], headers = [] } = {}] = OPERATIONS[asked] ?? [];
  if (!operation) throw notImplemented(`The operation ${quote(asked)}`);
  const surplus = subresources.find((name) => name !== chosen && !takes.includes(name));
  if (surplus !== undefined) throw notImplemented(`The parameter ${quote(surplus)} with ${quote(asked)}`);
  const unknown = request.headerNames.find(
    (name) =>
      name.startsWith('x-amz-') &&
      !COMMON_HEADERS.test(name) &&
      !headers.includes(name.slice('x-amz-'.length).replace(/^meta-.*/, 'meta-')),
  );
  if (unknown) throw notImplemented(`The header ${quote(unknown)} with ${quote(asked)}`);
  requirePrivate(request);
  return operation;
}

/** An unknown parameter with a value, such as `x-id=PutObject`, is signed and otherwise means nothing, as in S3. */
function isSubresource(name: string, value: string): boolean {
  if (OWN_SUBRESOURCES.has(name) || VALUED_SUBRESOURCES.includes(name) || OTHER_SUBRESOURCES.test(name))
    return true;
  return value === '' && !PLAIN_PARAMETERS.test(name);
}

/** Of each of these headers, the values that say what holds anyway. */
const ONLY_VALUES = {
  'x-amz-acl': ['', 'private', 'bucket-owner-full-control', 'bucket-owner-read'],
  'x-amz-storage-class': ['', 'STANDARD'],
  'x-amz-object-ownership': ['BucketOwnerEnforced'],
  // aws-cli sends this with every copy. No object has annotations, so both come to the same.
  'x-amz-object-annotation-directive': ['COPY', 'EXCLUDE'],
};

function requirePrivate(request: S3Request): void {
  for (const [name, values] of Object.entries(ONLY_VALUES)) {
    const value = request.header(name);
    if (value !== undefined && !values.includes(value)) throw notImplemented(`The ${name} ${quote(value)}`);
  }
}
