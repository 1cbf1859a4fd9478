import { asValue, isRefusal, orThrow, quote } from '../../../base/refusal.ts';
import { checkVaultName, S3_REGION } from '../../../formats/vaults/names.ts';
import { createVault, deleteVault, latestDirectory, updateVault } from '../../../node/vaults/vaults.ts';
import { Directory, OPERATOR } from '../../../rules/ledger/vaults/directory.ts';
import { readOptionalXml, readXml } from '../body/payload.ts';
import type { Call } from '../call.ts';
import { ownerXml } from '../call.ts';
import { notImplemented, S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import { malformedXml } from '../xml/reader.ts';
import { xmlResult } from '../xml/writer.ts';

const BUCKETS_LISTED_MAX = 10_000;

export async function listBuckets({ services, request, caller: { tenant } }: Call): Promise<Answer> {
  const [prefix, after = ''] = [request.parameter('prefix'), request.parameter('continuation-token')];
  const limit = request.numberParameter('max-buckets') ?? Number.POSITIVE_INFINITY;
  if (limit === 0)
    throw new S3Error('InvalidArgument', `max-buckets is 0. Give a number from 1 to ${BUCKETS_LISTED_MAX}.`);
  const isInRegion = (request.parameter('bucket-region') ?? S3_REGION) === S3_REGION;
  const all = isInRegion ? await new Directory(services.ledger).vaults(tenant?.number) : [];
  const wanted = all.filter(({ name }) => name > after && name.startsWith(prefix ?? ''));
  const Bucket = wanted.slice(0, limit).map(({ name, createdAt }) => ({
    Name: name,
    CreationDate: new Date(createdAt),
    BucketRegion: S3_REGION,
  }));
  const next = wanted.length > limit ? Bucket.at(-1)?.Name : null;
  return {
    xml: xmlResult('ListAllMyBucketsResult', {
      Owner: ownerXml(tenant),
      Buckets: { Bucket },
      ContinuationToken: next,
      Prefix: prefix,
    }),
  };
}

/** As in S3's first region, creating one's own bucket again succeeds and changes nothing. */
export async function createBucket(call: Call): Promise<Answer> {
  const {
    services,
    request,
    caller: { tenant },
  } = call;
  const { bucket } = request.target;
  const misnamed = checkVaultName(bucket);
  if (misnamed) throw new S3Error('InvalidBucketName', misnamed.message, { cause: misnamed });
  const isLocked = request.headerSwitch('x-amz-bucket-object-lock-enabled');
  // Clients name whichever region they are set to, and a cluster answers to all.
  const other = (await readOptionalXml(call, 'CreateBucketConfiguration'))?.children.find(
    ({ name }) => name !== 'LocationConstraint',
  );
  if (other) throw notImplemented(`A bucket with ${quote(other.name)}`);

  const settings = isLocked
    ? ({ versioning: 'enabled', objectLock: 'enabled' } as const)
    : ({ versioning: 'off', objectLock: 'disabled' } as const);
  const created = await createVault(services, bucket, tenant?.name ?? '', settings).catch(asValue);
  if (isRefusal(created, 'vault_exists')) {
    const vault = await (await latestDirectory(services, 'The S3 API')).vaultNamed(bucket);
    if (vault?.owner !== (tenant?.number ?? OPERATOR)) throw created;
    if (isLocked && vault.objectLock !== 'enabled')
      throw new S3Error(
        'BucketAlreadyOwnedByYou',
        `Your bucket ${quote(bucket)} exists without Object Lock. Switch that on with PutObjectLockConfiguration.`,
      );
  } else {
    orThrow(created);
  }
  return { headers: { Location: `/${bucket}` } };
}

export async function headBucket(call: Call): Promise<Answer> {
  await call.vault();
  return { headers: { 'x-amz-bucket-region': S3_REGION } };
}

/** S3 names its first region by saying nothing. */
export async function getBucketLocation(call: Call): Promise<Answer> {
  await call.vault();
  return { xml: xmlResult('LocationConstraint', '') };
}

export async function removeBucket(call: Call): Promise<Answer> {
  await deleteVault(call.services, await call.vault());
  return { status: 204 };
}

export async function getBucketVersioning(call: Call): Promise<Answer> {
  const { versioning } = await call.vault();
  return {
    xml: xmlResult('VersioningConfiguration', {
      Status: { off: null, enabled: 'Enabled', suspended: 'Suspended' }[versioning],
    }),
  };
}

export async function putBucketVersioning(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const configuration = (await readXml(call, 'VersioningConfiguration')).only('Status', 'MfaDelete');
  if (configuration.choiceOf('MfaDelete', 'Enabled', 'Disabled') === 'Enabled')
    throw notImplemented('MFA delete');
  const status = configuration.choiceOf('Status', 'Enabled', 'Suspended');
  if (!status) throw malformedXml('VersioningConfiguration lacks Status');
  await updateVault(call.services, vault, { versioning: status === 'Enabled' ? 'enabled' : 'suspended' });
  return {};
}
