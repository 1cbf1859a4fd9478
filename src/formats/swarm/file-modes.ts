import { META } from './manifest-builder.ts';
import type { Metadata } from './mantaray.ts';

// Only permissions narrower than 644 or 755 are stored, so that an ordinary folder's reference does not
// depend on its owner's umask.

/** A folder's owner always keeps full access, without which it could not be filled. */
export function modeMetadata(mode: number, isFolder: boolean): Metadata {
  const permissions = (mode & 0o777) | (isFolder ? 0o700 : 0);
  const usual = permissions & 0o100 ? 0o755 : 0o644;
  return (permissions & usual) === usual ? {} : { [META.mode]: permissions.toString(8).padStart(3, '0') };
}

/** The permissions that an entry was stored with, if they were narrower than usual. */
export function storedMode(metadata: Metadata): number | undefined {
  const digits = metadata[META.mode] ?? '';
  return /^[0-7]{3}$/.test(digits) ? Number.parseInt(digits, 8) : undefined;
}
