import { type Codec, decode, encode, uint } from '../events/codec.ts';
import { Refusal } from '../refusal.ts';
import type { KeyValueStore, RowSource } from '../storage/key-value.ts';
import { RocksStore } from '../storage/rocks-store.ts';
import { keyOf, SPACES } from './keys.ts';

const LAYOUT_VERSION = 1;
const LAYOUT_KEY = keyOf(SPACES.meta, Buffer.from('layout'));

export async function readRow<T>(rows: RowSource, key: Buffer, codec: Codec<T>): Promise<T | null> {
  const value = await rows.get(key);
  return value && decode(codec, value, 'row');
}

export async function openProjectionStore(directory: string): Promise<KeyValueStore> {
  const remedy = 'Run "skep rebuild" to replay them from the logs.';
  const store = await RocksStore.open(directory).catch((cause: Error) => {
    if (cause instanceof Refusal) throw cause;
    throw new Refusal('internal', `The projections do not open (${cause.message}). ${remedy}`, { cause });
  });
  const version = await readRow(store, LAYOUT_KEY, uint);
  if (version === null) await store.write([{ key: LAYOUT_KEY, value: encode(uint, LAYOUT_VERSION) }]);
  else if (version !== LAYOUT_VERSION) {
    await store.close();
    const problem = `The projections have layout ${version}, and this Skep uses ${LAYOUT_VERSION}.`;
    throw new Refusal(
      'bad_configuration',
      `${problem} ${version > LAYOUT_VERSION ? 'A newer Skep wrote them. Upgrade this one.' : remedy}`,
    );
  }
  return store;
}
