import { Refusal } from '../base/refusal.ts';
import { uint } from '../codec/codec.ts';
import { LAYOUT_KEY, layoutRow } from '../projections/layout.ts';
import { RULES_VERSION_NEWEST } from '../rules/ledger/versions.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { readRow } from '../storage/keys.ts';
import { RocksStore } from '../storage/rocks-store.ts';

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
