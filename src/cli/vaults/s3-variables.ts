import { resolve } from 'node:path';
import { at } from '../../base/collections.ts';
import type { ApiFlags } from '../arguments.ts';
import { skepFor } from '../arguments.ts';

/** The variables that AWS's own tools and SDKs read, and most other S3 clients too. */
export async function s3Variables(flags: ApiFlags, signal: AbortSignal): Promise<Record<string, string>> {
  const access = await (await skepFor(flags, signal)).accessKeys.forS3();
  const endpoint = new URL(access.s3Url);
  // A listener on every address is reached under the name by which its node's other API was.
  if (['0.0.0.0', '[::]'].includes(endpoint.hostname)) endpoint.hostname = at(flags.api, 0).hostname;
  const authorities = endpoint.protocol === 'https:' && process.env.NODE_EXTRA_CA_CERTS;
  return {
    AWS_ENDPOINT_URL: endpoint.origin,
    AWS_ACCESS_KEY_ID: access.accessKeyId,
    AWS_SECRET_ACCESS_KEY: access.secretAccessKey,
    AWS_REGION: access.region,
    AWS_DEFAULT_REGION: access.region,
    ...(authorities && { AWS_CA_BUNDLE: resolve(authorities) }),
  };
}
