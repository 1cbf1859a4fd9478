import { existsSync } from 'node:fs';
import { EMPTY } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { attempt, Refusal } from '../../base/refusal.ts';
import { decode, hash32, uint, type Value } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { openEntry } from '../../log/entry.ts';
import type { LogTree } from '../../log/log-tree.ts';
import { logName } from '../../log/names.ts';
import { type Cursor, cursorRecord, LOG_SPACES } from '../../log/projection.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { keyOf } from '../../storage/keys.ts';
import { RocksStore } from '../../storage/rocks-store.ts';
import type { DataFolder } from '../data-folder.ts';

/**
 * The last entry of a log that a data folder has seen: how many entries there were, its hash and its
 * position.
 */
export const logHead = struct({ log: logName, size: uint, head: hash32, headPosition: uint });

export type LogHead = Value<typeof logHead>;

export function isEntryOf({ head }: LogHead, message: Buffer | null | undefined): boolean {
  const entry = attempt(() => openEntry(message ?? EMPTY));
  return !(entry instanceof Refusal) && entry.hash.equals(head);
}

/** Entries are chained, so a replay that has this one has all before it too. */
export async function hasReplayed(
  replay: { cursor: Cursor; tree: LogTree },
  seen: LogHead,
): Promise<boolean> {
  return replay.cursor.size >= seen.size && (await replay.tree.leaf(seen.size - 1)).hash.equals(seen.head);
}

export type OldProjections = { store: KeyValueStore; heads: LogHead[] };

/**
 * Opens a stopped node's projections without changing a file. `use` gets null if they are missing or damaged.
 */
export async function withOldProjections<T>(
  folder: DataFolder,
  use: (projections: OldProjections | null) => Promise<T>,
): Promise<T> {
  const directory = folder.pathOf('projections');
  const store =
    existsSync(directory) && (await RocksStore.open(directory, { readOnly: true }).catch(() => null));
  if (!store) return use(null);
  try {
    const heads = await headsIn(store).catch(() => null);
    return await use(heads && { store, heads });
  } finally {
    await store.close();
  }
}

async function headsIn(store: KeyValueStore): Promise<LogHead[]> {
  const rows = await collect(store.scan({ prefix: keyOf(LOG_SPACES.cursor) }));
  return rows
    .map(({ key, value }) => ({ log: key.toString('utf8', 1), ...decode(cursorRecord, value, 'cursor') }))
    .filter(({ size }) => size > 0);
}
