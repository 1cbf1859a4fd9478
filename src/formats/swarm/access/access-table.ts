import { hex } from '../../../base/bytes.ts';
import { attempt, Refusal } from '../../../base/refusal.ts';
import { parseStoredJson } from '../../../base/text/json-shape.ts';
import { readObject } from '../../ethereum/ethereum-json.ts';
import type { FetchChunks } from '../joiner.ts';
import { GRANTEES_MAX, TABLE_BYTES_MAX, TABLE_ROWS_MAX } from './limits.ts';
import { crypt, type Session } from './session.ts';
import { readSmallFile } from './small-files.ts';

export const ACCESS_KEY_BYTES = 32;

const KEY_IN_HEX = /^[0-9a-f]{64}$/;

/**
 * Bee's key-value store: one access key, wrapped once for each party. It is stored as the JSON
 * `{"entries":{"<lookup key>":{"reference":"<wrapped access key>"}}}`.
 */
export class AccessTable {
  private readonly rows = new Map<string, string>();

  /** `storedBytes` is the size of the file that it was read from. */
  constructor(readonly storedBytes = 0) {}

  static async load(reference: Buffer, fetch: FetchChunks): Promise<AccessTable> {
    const bytes = await readSmallFile(reference, fetch, TABLE_BYTES_MAX);
    if (!bytes) throw badTable(`it has more than ${TABLE_BYTES_MAX} bytes`);
    return AccessTable.parse(bytes);
  }

  static parse(bytes: Buffer): AccessTable {
    const entries = attempt(() =>
      readObject(readObject(parseStoredJson(bytes, 'It'), 'table').entries ?? {}, 'entries'),
    );
    if (entries instanceof Refusal) throw badTable('it is no JSON object of entries', entries);
    const table = new AccessTable(bytes.length);
    for (const [lookupKey, row] of Object.entries(entries)) {
      const wrapped = (row as { reference?: unknown } | null)?.reference;
      if (!KEY_IN_HEX.test(lookupKey) || typeof wrapped !== 'string' || !KEY_IN_HEX.test(wrapped))
        throw badTable('one of its entries is not a pair of 32-byte keys');
      table.rows.set(lookupKey, wrapped);
    }
    if (table.rows.size > TABLE_ROWS_MAX) throw badTable(`it has more than ${TABLE_ROWS_MAX} entries`);
    return table;
  }

  /** Null for a party that has no grant. */
  accessKeyFor({ lookupKey, wrappingKey }: Session): Buffer | null {
    const wrapped = this.rows.get(hex(lookupKey));
    return wrapped === undefined ? null : crypt(Buffer.from(wrapped, 'hex'), wrappingKey);
  }

  grant({ lookupKey, wrappingKey }: Session, accessKey: Buffer): void {
    if (this.rows.size >= TABLE_ROWS_MAX && !this.rows.has(hex(lookupKey)))
      throw new Refusal(
        'too_large',
        `A history grants access to at most ${GRANTEES_MAX} keys at a time. Revoke some, or begin another.`,
      );
    this.rows.set(hex(lookupKey), hex(crypt(accessKey, wrappingKey)));
  }

  /** Sorted as Go sorts a map, which gives Bee's reference and hides the order of the grants. */
  serialize(): Buffer {
    const rows = [...this.rows].map(([lookupKey, wrapped]) => `"${lookupKey}":{"reference":"${wrapped}"}`);
    return Buffer.from(`{"entries":{${rows.sort().join(',')}}}`);
  }
}

function badTable(problem: string, cause?: Refusal): Refusal {
  return new Refusal(
    'invalid_manifest',
    `The history leads to no usable access table: ${problem}. Check the history's address.`,
    { cause },
  );
}
