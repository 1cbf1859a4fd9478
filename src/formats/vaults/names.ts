import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import { hasLoneSurrogate } from '../../base/text/encodings.ts';

// The names of vaults, keys, versions and tenants. Vaults and keys follow S3.

export const VAULT_NAME_BYTES_MAX = 63;
export const KEY_BYTES_MAX = 1024;
export const VERSION_ID_BYTES = 16;
/** As in S3, the id of the one version that a key gets while its vault keeps no versions. */
export const NULL_VERSION = 'null';

/** What a cluster says when S3 clients ask for its region. It takes requests that are signed for any. */
export const S3_REGION = 'us-east-1';

const KEPT_BY_S3 = /^(xn--|sthree-|amzn-s3-demo-)|(-s3alias|--ol-s3|\.mrap|--x-s3|--table-s3)$/;

/** Replay runs this, so it may never become stricter or more lenient. */
export function checkVaultName(name: string): Refusal | null {
  const problem = problemWithVaultName(name);
  if (!problem) return null;
  return new Refusal(
    'invalid_name',
    `${quote(name)} is no name for a vault: ${problem}. Give one such as reports-2026.`,
  );
}

function problemWithVaultName(name: string): string | null {
  if (/[^a-z0-9.-]/.test(name)) return 'it may have only lower-case letters, digits, dots and hyphens';
  if (name.length < 3 || name.length > VAULT_NAME_BYTES_MAX)
    return `it must have from 3 to ${VAULT_NAME_BYTES_MAX} characters`;
  if (/^[.-]|[.-]$/.test(name)) return 'it must begin and end with a letter or a digit';
  if (/\.[.-]|-\./.test(name)) return 'a dot must stand between letters or digits';
  if (/^\d+(\.\d+){3}$/.test(name)) return 'it looks like an IP address';
  return KEPT_BY_S3.test(name) ? 'S3 keeps names that begin or end so for itself' : null;
}

export function parseVaultName(name: string): string {
  return orThrow(checkVaultName(name) ?? name);
}

/** A key is any text. It is never normalised, so `a`, `a/` and `a//b` are three keys. */
export function checkKey(key: string): Refusal | null {
  const length = Buffer.byteLength(key);
  if (length > 0 && length <= KEY_BYTES_MAX && !hasLoneSurrogate(key)) return null;
  if (length > KEY_BYTES_MAX)
    return new Refusal(
      'key_too_long',
      `The key ${quote(key)} has ${length} bytes. Give one of at most ${KEY_BYTES_MAX}.`,
    );
  return new Refusal(
    'invalid_name',
    `${quote(key)} is no key. Give some text in Unicode, such as 2026/report.pdf.`,
  );
}

export function parseKey(key: string): string {
  return orThrow(checkKey(key) ?? key);
}

/** `key` is empty if the text names only a vault. It may be the start of keys, so it is not checked. */
export function parseObjectPath(text: string): { vault: string; key: string } {
  const slash = text.indexOf('/');
  return slash < 0
    ? { vault: parseVaultName(text), key: '' }
    : { vault: parseVaultName(text.slice(0, slash)), key: text.slice(slash + 1) };
}

/** For messages. */
export function quoteObject(vault: string, key: string): string {
  return quote(`${vault}/${key}`, 300);
}

/** Returns it in lower case. */
export function parseVersionId(text: string): string {
  const id = text.trim().toLowerCase();
  if (id === NULL_VERSION || /^[0-9a-f]{32}$/.test(id)) return id;
  throw new Refusal(
    'malformed',
    `${quote(text)} is no version id. Give all 32 digits, as "skep ls --versions" shows them.`,
  );
}

export function checkTenantName(name: string): Refusal | null {
  if (/^[a-z0-9]([a-z0-9._-]{0,61}[a-z0-9])?$/.test(name)) return null;
  const form = 'up to 63 lower-case letters and digits, with dots, hyphens or underscores between them';
  return new Refusal('invalid_name', `${quote(name)} is no name for a tenant. Give ${form}.`);
}

export function parseTenantName(name: string): string {
  return orThrow(checkTenantName(name) ?? name);
}

export const ACCESS_KEY_ID = /^SK[A-Z2-7]{18}$/;

export function parseAccessKeyId(text: string): string {
  const id = text.trim().toUpperCase();
  if (ACCESS_KEY_ID.test(id)) return id;
  // What was given is not quoted, since it may be the token itself.
  throw new Refusal(
    'malformed',
    'That is no id of an access key. Give the 20 characters that "skep access-key list" shows.',
  );
}
