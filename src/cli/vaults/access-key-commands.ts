import { lstat } from 'node:fs/promises';
import type { Command } from 'commander';
import { asValue, isRefusal, quote, Refusal } from '../../base/refusal.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import type { AccessKeyOptions, AccessKeys } from '../../client/vaults/access-keys.ts';
import { parseAccessKeyId, parseTenantName } from '../../formats/vaults/names.ts';
import type { AccessKeyReport, NewAccessKey } from '../../formats/vaults/reports.ts';
import { type ApiFlags, apiCommand, asUsageError, checked, skepFor } from '../arguments.ts';
import { tookEffect } from '../signer.ts';
import { note, print, table } from '../terminal/output.ts';
import { createSecretFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';

type CreateFlags = ApiFlags & AccessKeyOptions & { output?: string };

export function addAccessKeyCommands(program: Command, signal: AbortSignal): void {
  const accessKey = program
    .command('access-key')
    .description('manage the keys with which tenants use the API');

  apiCommand(accessKey, 'create', 'make an access key, and print its secret and its token')
    .option('--tenant <name>', "whose it is (default: the operator's)", checked(parseTenantName))
    .option('--read-only', 'it can change nothing')
    .option('--no-bypass-governance', 'it can never override retention in governance mode')
    .option('--rate-limit <n>', 'requests a second, on each node', checked(wholeNumber(1)))
    .option(
      '-o, --output <path>',
      'write the token to a new file that only you can read, for --api-token-file',
    )
    .action((flags: CreateFlags) => create(flags, signal));

  apiCommand(accessKey, 'list', 'list the access keys, without their secrets')
    .option('--tenant <name>', "only this tenant's", checked(parseTenantName))
    .action(async (flags: ApiFlags & { tenant?: string }) => {
      const accessKeys = await (await skepFor(flags, signal)).accessKeys.list(flags);
      if (accessKeys.length === 0 && !flags.json)
        return note('No access keys yet. "skep access-key create" makes one.');
      print(flags.json, { accessKeys }, () => describeKeys(accessKeys));
    });

  // The id is checked in the action, because commander would quote an argument that may be the token itself.
  apiCommand(accessKey, 'revoke', 'end an access key on every node, for good')
    .argument('<id>', 'as "skep access-key list" shows it')
    .action(async (text: string, flags: ApiFlags) => {
      const id = await Promise.resolve(text).then(parseAccessKeyId).catch(asUsageError);
      const report = await (await skepFor(flags, signal)).accessKeys.revoke(id);
      const done = `The access key ${id} is revoked.`;
      print(flags.json, report, () => done, tookEffect(done));
    });
}

async function create(flags: CreateFlags, signal: AbortSignal): Promise<void> {
  const { output, json } = flags;
  const file = output && !isStandardOutput(output) ? output : undefined;
  if (file && (await lstat(file).catch(() => null)))
    throw fileRefusal('write', file, 'it exists, and a token is never written over a file. Name another');
  const { accessKeys } = await skepFor(flags, signal);
  // Commander makes it true unless it is negated, and then the node's default should hold.
  const key = await accessKeys.create({ ...flags, bypassGovernance: flags.bypassGovernance && undefined });
  const made = `Made the access key ${key.accessKeyId} for ${key.tenant ? `the tenant ${key.tenant}` : 'the operator'}.`;
  if (file) {
    await saveToken(accessKeys, key, file);
    const done = `${made} Its token is in ${quote(file, 300)}, for --api-token-file.`;
    return print(json, { ...key, path: file }, () => done, tookEffect(done));
  }
  if (!json) note(`${made} Keep its secret and its token now, since they are not shown again.`);
  const lost = `${made} Its token was not shown, so revoke it and make another.`;
  print(json, key, () => (output ? key.token : describeSecrets(key)), lost);
}

/** A key whose token nobody has is of no use, so it is not left in force. */
async function saveToken(
  accessKeys: AccessKeys,
  { accessKeyId, token }: NewAccessKey,
  path: string,
): Promise<void> {
  const failure = await createSecretFile(path, `${token}\n`).catch(asValue);
  if (!failure) return;
  const outcome = isRefusal(await accessKeys.revoke(accessKeyId).catch(asValue))
    ? `The access key ${accessKeyId} was made, so revoke it.`
    : `The new access key ${accessKeyId} is revoked again.`;
  throw new Refusal(failure.reason, `${failure.message} ${outcome}`, { cause: failure });
}

function describeSecrets({ accessKeyId, secretAccessKey, token }: NewAccessKey): string {
  return table([
    ['Access key id', accessKeyId],
    ['Secret', secretAccessKey],
    ['Token', token],
  ]);
}

function describeKeys(keys: AccessKeyReport[]): string {
  const rows = keys.map(
    ({ accessKeyId, tenant, readOnly, bypassGovernance, rateLimit, revoked, createdAt }) => [
      accessKeyId,
      tenant ?? '(operator)',
      revoked
        ? 'nothing: revoked'
        : readOnly
          ? 'read'
          : `read, write${bypassGovernance ? ', bypass governance' : ''}`,
      rateLimit || 'no limit',
      createdAt,
    ],
  );
  return table([['ACCESS KEY', 'TENANT', 'MAY', 'REQUESTS A SECOND', 'MADE'], ...rows]);
}
