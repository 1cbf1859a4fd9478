import { createHash, createHmac } from 'node:crypto';
import { request as httpRequest } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { S3 } from '@aws-sdk/client-s3';
import { onCleanup } from '../../harness/cleanup.js';

process.env.AWS_EC2_METADATA_DISABLED = 'true';
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

export const MIB = 2 ** 20;

/** The node's S3 address, with the operator's key or with the given one. */
export async function s3AccessOf(node, key = {}) {
  return { ...(await node.json('/skep/s3-access', { method: 'POST' })), ...key };
}

/** AWS's own client. It tries nothing twice unless `maxAttempts` says so. */
export function sdkFor({ s3Url, accessKeyId, secretAccessKey }, options) {
  const client = new S3({
    endpoint: s3Url,
    region: 'us-east-1',
    credentials: { accessKeyId, secretAccessKey },
    forcePathStyle: true,
    maxAttempts: 1,
    ...options,
  });
  onCleanup(() => client.destroy());
  return client;
}

/** `ok`, or the status and the code of the error. An answer to HEAD has only a status. */
export function codeOf(asking) {
  return asking.then(
    () => 'ok',
    (error) =>
      error.$metadata?.httpStatusCode
        ? `${error.$metadata.httpStatusCode} ${error.Code ?? ''}`.trim()
        : Promise.reject(error),
  );
}

export async function bytesOf(getting) {
  return Buffer.from(await (await getting).Body.transformToByteArray());
}

export const digest = (algorithm, bytes, encoding = 'hex') =>
  createHash(algorithm).update(bytes).digest(encoding);

/** Sends the bodies as parts 1, 2 and so on. `complete` takes changes to its request, and another client. */
export async function uploadParts(s3, object, bodies, terms = {}) {
  const { UploadId } = await s3.createMultipartUpload({ ...object, ...terms });
  const upload = { ...object, UploadId };
  const { ChecksumAlgorithm } = terms;
  const Parts = await Promise.all(
    bodies.map(async (Body, index) => {
      const { $metadata, ...part } = await s3.uploadPart({
        ...upload,
        PartNumber: index + 1,
        Body,
        ChecksumAlgorithm,
      });
      return { ...part, PartNumber: index + 1 };
    }),
  );
  const complete = (changes, through = s3) =>
    through.completeMultipartUpload({ ...upload, MultipartUpload: { Parts }, ...changes });
  return { upload, Parts, complete };
}

const escaped = (text) =>
  encodeURIComponent(text).replace(
    /[!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  );

/** A signer apart from the product's, for requests that no SDK sends. `chain` signs what follows in a framed body. */
export function signed(
  { s3Url, accessKeyId, secretAccessKey },
  method,
  url,
  {
    headers = {},
    payloadHash = 'UNSIGNED-PAYLOAD',
    signedPath,
    time = Date.now(),
    region = 'us-east-1',
  } = {},
) {
  const timestamp = new Date(time).toISOString().replace(/[-:]|\.\d+/g, '');
  const scope = `${timestamp.slice(0, 8)}/${region}/s3/aws4_request`;
  const hmac = (key, text) => createHmac('sha256', key).update(text).digest();
  const key = scope.split('/').reduce(hmac, `AWS4${secretAccessKey}`);
  const sign = (kind, ...lines) =>
    hmac(key, [`AWS4-HMAC-SHA256${kind}`, timestamp, scope, ...lines].join('\n')).toString('hex');
  const all = {
    host: new URL(s3Url).host,
    'x-amz-date': timestamp,
    'x-amz-content-sha256': payloadHash,
    ...headers,
  };
  const names = Object.keys(all).sort();
  const [path, query = ''] = url.split('?');
  const pairs = [...new URLSearchParams(query)].map((pair) => pair.map(escaped).join('\0')).sort();
  const lines = names.map((name) => `${name}:${[all[name]].flat().join(',').replace(/ +/g, ' ')}\n`);
  const canonical = [
    method,
    signedPath ?? path,
    pairs.join('&').replaceAll('\0', '='),
    lines.join(''),
    names.join(';'),
    payloadHash,
  ].join('\n');
  let previous = sign('', digest('sha256', Buffer.from(canonical, 'latin1')));
  const authorization = `AWS4-HMAC-SHA256 Credential=${accessKeyId}/${scope}, SignedHeaders=${names.join(';')}, Signature=${previous}`;
  const chain = (kind, bytes) => {
    previous = sign(
      `-${kind}`,
      previous,
      ...(kind === 'PAYLOAD' ? [digest('sha256', '')] : []),
      digest('sha256', bytes),
    );
    return previous;
  };
  return { headers: { ...all, authorization }, chain };
}

/** The pieces in aws-chunked frames, signed if there is a `chain`. `trailer` is one line, or empty for none. */
export function framed(pieces, { chain, trailer } = {}) {
  const frames = [...pieces, Buffer.alloc(0)].flatMap((piece) => [
    `${piece.length.toString(16)}${chain ? `;chunk-signature=${chain('PAYLOAD', piece)}` : ''}\r\n`,
    piece,
    piece.length > 0 ? '\r\n' : '',
  ]);
  if (trailer) frames.push(`${trailer}\r\n`);
  if (chain && trailer !== undefined)
    frames.push(`x-amz-trailer-signature:${chain('TRAILER', trailer && `${trailer}\n`)}\r\n`);
  return Buffer.concat([...frames, '\r\n'].map((part) => Buffer.from(part)));
}

/** Sends the path as it is. `body` may be a function of the signer's `chain`. `unsigned` headers are added afterwards. */
export function rawCall(access, method, path, { body, unsigned, agent, ...options } = {}) {
  const { headers, chain } = signed(access, method, path, options);
  const bytes = typeof body === 'function' ? body(chain) : body;
  const sent = Object.entries({ ...headers, ...unsigned }).filter(([, value]) => value !== undefined);
  return new Promise((resolve, reject) => {
    let continued = false;
    const outgoing = httpRequest(
      access.s3Url,
      { method, path, agent, headers: Object.fromEntries(sent) },
      async (response) => {
        const answer = await buffer(response);
        const code = /<Error><Code>(\w+)/.exec(answer)?.[1];
        const { statusCode: status, rawHeaders } = response;
        resolve({
          status,
          outcome: code ? `${status} ${code}` : String(status),
          headers: response.headers,
          rawHeaders,
          body: answer,
          text: String(answer),
          continued,
        });
      },
    ).on('error', reject);
    if (headers.expect !== '100-continue') return void outgoing.end(bytes && Buffer.from(bytes));
    outgoing.on('continue', () => {
      continued = true;
      outgoing.end(bytes && Buffer.from(bytes));
    });
  });
}
