import { hash } from 'node:crypto';
import type { RowDraft } from '../../storage/row-draft.ts';

/** Writes rows and keeps their digest up: a row is XORed in when it appears and again when it goes. */
export class DigestedRows {
  readonly digest: Buffer;

  constructor(
    private readonly rows: RowDraft,
    digest: Buffer,
  ) {
    this.digest = Buffer.from(digest);
  }

  /** `before` must be what the row holds now. Null is no row. */
  replace(key: Buffer, before: Buffer | null, after: Buffer | null): void {
    if (this.toggle(key, before, after)) this.rows.set(key, after);
  }

  /** The same for a row that is not read back through the draft. */
  append(key: Buffer, before: Buffer | null, after: Buffer | null): void {
    if (this.toggle(key, before, after)) this.rows.append(key, after);
  }

  async put(key: Buffer, value: Buffer | null): Promise<void> {
    this.replace(key, await this.rows.get(key), value);
  }

  private toggle(key: Buffer, before: Buffer | null, after: Buffer | null): boolean {
    if (before === after || (before && after?.equals(before))) return false;
    if (before) toggleRow(this.digest, key, before);
    if (after) toggleRow(this.digest, key, after);
    return true;
  }
}

/** Consecutive rows usually have the same length, so the last buffer can be used again. */
let scratch = Buffer.alloc(0);

export function toggleRow(digest: Buffer, key: Buffer, value: Buffer): void {
  const length = 1 + key.length + value.length;
  if (scratch.length !== length) scratch = Buffer.allocUnsafe(length);
  scratch[0] = key.length;
  scratch.set(key, 1);
  scratch.set(value, 1 + key.length);
  // A string result is much cheaper than a new Buffer.
  const rowHash = hash('sha256', scratch, 'binary');
  for (let index = 0; index < 32; index++)
    digest[index] = (digest[index] as number) ^ rowHash.charCodeAt(index);
}
