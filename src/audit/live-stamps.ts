import { mapKey } from '../base/bytes.ts';
import { at, memoized } from '../base/collections.ts';
import type { StampRefId } from '../events/localstore.ts';
import { isVaultBatch, PIN_BATCH, shardOfVaultBatch } from '../formats/swarm/stamp.ts';
import { isVoided } from '../projections/erasures.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { decodeChunk } from '../projections/localstore/rows.ts';
import { readCount, stampKeys, uploadRecord } from '../projections/stamps/rows.ts';
import { readContent } from '../projections/vaults/rows.ts';
import { byUpload } from '../rules/localstore/chunks.ts';
import { uploadStatusOf } from '../rules/vaults/contents.ts';
import type { RowSource } from '../storage/key-value.ts';
import { readRow } from '../storage/keys.ts';

/**
 * Tells which stamp references still count, by the replayed stamps and vaults logs. A member's log lags behind
 * those, and for long if the member is away.
 */
export class LiveStamps {
  private readonly erasuresByBatch = new Map<string, Promise<number>>();

  constructor(private readonly store: RowSource) {}

  async among<T extends StampRefId>(stampRefs: readonly T[]): Promise<T[]> {
    const groups = await Promise.all(byUpload(stampRefs).map((group) => this.amongOneUpload(group)));
    return groups.flat();
  }

  /** For each chunk, whether the member has it under a stamp reference that counts. */
  async areHeld(localstore: Localstore, addresses: readonly Buffer[]): Promise<boolean[]> {
    const stampRefs = (await localstore.locate(addresses)).flatMap((location, index) =>
      location
        ? decodeChunk(location.row, 0).stampRefs.map((stampRef) => ({
            ...stampRef,
            address: at(addresses, index),
            index,
          }))
        : [],
    );
    const held = new Set((await this.among(stampRefs)).map(({ index }) => index));
    return addresses.map((_, index) => held.has(index));
  }

  async hasErasures(batchId: Buffer): Promise<boolean> {
    return (await memoized(this.erasuresByBatch, mapKey(batchId), () => readCount(this.store, batchId))) > 0;
  }

  private async amongOneUpload<T extends StampRefId>(group: T[]): Promise<T[]> {
    const { store } = this;
    const { batchId, uploadId } = at(group, 0);
    if (isVaultBatch(batchId)) {
      const content = await readContent(store, shardOfVaultBatch(batchId), uploadId);
      return content && uploadStatusOf(content) === 'abandoned' ? [] : group;
    }
    if (batchId.equals(PIN_BATCH))
      return (await readRow(store, stampKeys.upload(batchId, uploadId), uploadRecord))?.status === 'abandoned'
        ? []
        : group;
    if (!(await this.hasErasures(batchId))) return group;
    const rows = await store.getMany(group.map(({ address }) => stampKeys.erasedSlot(batchId, address)));
    return group.filter(({ timestamp }, index) => !isVoided(rows[index], timestamp));
  }
}
