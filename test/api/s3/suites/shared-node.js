import { crc32 } from 'node:zlib';
import { NodeProcess } from '../../../../harness/node.js';
import { seededBytes } from '../../../support/data.js';
import { bytesOf, MIB, rawCall, s3AccessOf, sdkFor } from '../../../support/s3.js';

// The one node that all suites use, and their ways to reach it.

export let node;
export let access;
export let s3;
let bucketCount = 0;

/** Two parts that may stand anywhere in a list, of sizes that fit no chunk, and one that may only come last. */
export const [FIRST, SECOND, TAIL] = [5 * MIB + 1, 5 * MIB + 4097, 777].map((size) =>
  seededBytes(size, `part ${size}`),
);
export const WHOLE = Buffer.concat([FIRST, SECOND, TAIL]);

export async function startNode() {
  node = await NodeProcess.start({ 'stamp-shards': 2, 's3-domains': 's3.test' });
  useAccess(await s3AccessOf(node));
}

export function useAccess(given) {
  [access, s3] = [given, sdkFor(given)];
}

export const raw = (...args) => rawCall(access, ...args);
export const outcome = async (...args) => (await raw(...args)).outcome;
export const inDays = (days) => new Date(Math.round(Date.now() / 1000 + days * 86_400) * 1000);
export const crcOf = (bytes) =>
  Buffer.from(crc32(bytes).toString(16).padStart(8, '0'), 'hex').toString('base64');
export const setVersioning = (Bucket, Status) =>
  s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status } });
export const read = async (object) => String(await bytesOf(s3.getObject(object)));
export const keysIn = async (Bucket) =>
  ((await s3.listObjectsV2({ Bucket })).Contents ?? []).map(({ Key }) => Key);

export async function newBucket({ keys = [], versioned, ...terms } = {}, client = s3) {
  const Bucket = `bucket-${++bucketCount}`;
  await client.createBucket({ Bucket, ...terms });
  if (versioned) await setVersioning(Bucket, 'Enabled');
  await Promise.all(keys.map((Key) => client.putObject({ Bucket, Key, Body: Key })));
  return Bucket;
}

export const newObject = async (terms) => ({ Bucket: await newBucket(terms), Key: 'key' });
