import { Refusal } from '../base/refusal.ts';
import { type Codec, decode, encode, uint } from '../codec/codec.ts';
import { RULES_VERSION_NEWEST } from '../rules/ledger/versions.ts';
import type { KeyValueStore, RowChange, RowSource } from '../storage/key-value.ts';
import { keyOf, SPACES } from '../storage/keys.ts';
import { RocksStore } from '../storage/rocks-store.ts';

const LAYOUT_KEY = keyOf(SPACES.meta, Buffer.from('layout'));

export async function readRow<T>(rows: RowSource, key: Buffer, codec: Codec<T>): Promise<T | null> {
  const value = await rows.get(key);
  return value && decode(codec, value, 'row');
}

/**
 * The layout's version is that of the rules in force. It changes in one write with the upgrade, so that
 * an older Skep never goes on from projections that have passed an entry which it cannot read.
 */
export function layoutRow(rulesVersion: number): RowChange {
  return { key: LAYOUT_KEY, value: encode(uint, rulesVersion) };
}

export async function openProjectionStore(directory: string): Promise<KeyValueStore> {
  const remedy = 'Run "skep rebuild" to replay them from the logs.';
  const store = await RocksStore.open(directory).catch((cause: Error) => {
    if (cause instanceof Refusal) throw cause;
    throw new Refusal('internal', `The projections do not open (${cause.message}). ${remedy}`, { cause });
  });
  const version = await readRow(store, LAYOUT_KEY, uint);
  if (version === null) await store.write([layoutRow(1)]);
  else if (version > RULES_VERSION_NEWEST) {
    await store.close();
    const problem = `The projections have layout ${version}, and this Skep uses ${RULES_VERSION_NEWEST}.`;
    throw new Refusal('bad_configuration', `${problem} A newer Skep wrote them. Upgrade this one.`);
  }
  return store;
}
