import type RocksDB from 'rocksdb-native';
import { at } from '../base/collections.ts';

type Value = Buffer | null;

/** The queues inside a read batch of the exact version of rocksdb-native that is pinned. */
type Queues = {
  _operations: { type: number; columnFamily: unknown; key: Buffer }[];
  _promises: { resolve(value: Value): void; reject(): void }[];
  _stats: { gets: number };
  _resize(): void;
};

/**
 * Reads one or more keys in one trip. The batch's own `get` makes a promise for each, which for an upload
 * is a sixth of all that it allocates, so it only queues the first as a pattern for the rest.
 */
export async function readKeys(db: RocksDB, keys: readonly Buffer[]): Promise<Value[]> {
  const batch = db.read({ capacity: keys.length });
  try {
    void batch.get(at(keys, 0));
    const queues = batch as unknown as Queues;
    const { type, columnFamily } = at(queues._operations, 0);
    const values: Value[] = [];
    // Answers come in order, and the flush reports any failure.
    const collector = { resolve: (value: Value): void => void values.push(value), reject(): void {} };
    queues._operations = keys.map((key) => ({ type, columnFamily, key }));
    queues._promises = keys.map(() => collector);
    queues._stats.gets = keys.length;
    queues._resize();
    await batch.flush();
    return values;
  } finally {
    batch.destroy();
  }
}
