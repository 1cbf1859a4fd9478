import { modeMetadata } from '../../formats/swarm/file-modes.ts';
import { META } from '../../formats/swarm/manifest-builder.ts';
import type { Metadata } from '../../formats/swarm/mantaray.ts';

// An object keeps what a folder's manifest keeps of a file's permissions: whether it is executable, and
// permissions that are narrower than usual. Both stand in the metadata `mode`, in octal.

const EXECUTABLE = '755';

export function metadataOfMode(mode: number): Record<string, string> {
  const digits = modeMetadata(mode, false)[META.mode] ?? (mode & 0o100 ? EXECUTABLE : undefined);
  return digits === undefined ? {} : { mode: digits };
}

/** As a manifest has it. Other metadata is dropped, so that no object can have a link written. */
export function entryMetadataOf({ mode }: Record<string, string>): Metadata {
  if (mode === undefined) return {};
  return mode === EXECUTABLE ? { [META.executable]: 'true' } : { [META.mode]: mode };
}
