import type { Stats } from 'node:fs';
import { quote, Refusal } from '../../base/refusal.ts';

const WORDS = {
  grew: 'it grew',
  shrank: 'it shrank',
  rewritten: 'it was rewritten, moved or given other permissions',
  replaced: 'it was replaced',
  vanished: 'it vanished',
  appeared: 'it appeared after the folder was listed',
} as const;

export type Change = { path: string; change: keyof typeof WORDS };

/** What shows that a file has changed. A program can set the time of modification back, but not `ctimeMs`. */
export type FileVersion = Pick<Stats, 'ino' | 'size' | 'mtimeMs' | 'ctimeMs'>;

export function versionOf({ ino, size, mtimeMs, ctimeMs }: Stats): FileVersion {
  return { ino, size, mtimeMs, ctimeMs };
}

export function changeBetween(before: FileVersion, after: FileVersion): Change['change'] | undefined {
  if (after.ino !== before.ino) return 'replaced';
  if (after.size !== before.size) return after.size > before.size ? 'grew' : 'shrank';
  return after.mtimeMs === before.mtimeMs && after.ctimeMs === before.ctimeMs ? undefined : 'rewritten';
}

export function describeChange({ path, change }: Change): string {
  return `${quote(path, 300)} changed while it was read: ${WORDS[change]}.`;
}

export class SourceChanged extends Refusal {
  /** As a clause, such as "it grew". */
  readonly how: string;

  constructor(change: Change) {
    const remedy = 'Try again when it is not in use, or add --allow-changes to store what was read.';
    super('malformed', `${describeChange(change)} Nothing was stored. ${remedy}`);
    this.how = WORDS[change.change];
  }
}

/** The files that changed during a `put`. Unless changes are allowed, the first one ends it. */
export class SourceChanges {
  private readonly byPath = new Map<string, Change>();

  constructor(readonly areAllowed: boolean) {}

  get all(): Change[] {
    return [...this.byPath.values()].sort((one, other) => (one.path < other.path ? -1 : 1));
  }

  /** A file that appears ends nothing, since what is stored is still the folder as it was listed. */
  record(path: string, change: Change['change'] | undefined): void {
    if (!change) return;
    if (!this.areAllowed && change !== 'appeared') throw new SourceChanged({ path, change });
    this.byPath.set(path, { path, change });
  }
}
