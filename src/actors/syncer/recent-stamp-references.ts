import { writeUint64 } from '../../base/bytes.ts';
import type { StampRefId } from '../../events/localstore.ts';
import { areaContains } from '../../formats/swarm/overlay.ts';
import type { UploadKey } from '../../projections/localstore/localstore.ts';
import type { LocalstoreChanges } from '../../projections/localstore/localstore-draft.ts';

const PLACES = 2 ** 18;

/**
 * The stamp references that this node stored last. Its peers offer it each of them again within seconds, and
 * this saves looking them up. It may forget any, and two are confused with odds of 1 in 2^64.
 */
export class RecentStampRefs {
  private readonly marks = new Int32Array(2 * PLACES);
  private areaVersion = -1;

  /** Only what lies in the area stays for as long as it is paid for, so another area starts over. */
  note({ totals: { area, areaVersion }, arrivals }: LocalstoreChanges): void {
    if (areaVersion !== this.areaVersion) this.marks.fill(0);
    this.areaVersion = areaVersion;
    for (const { postage } of arrivals) {
      for (const { address, timestamp } of postage.slots) {
        if (!areaContains(area, address)) continue;
        this.marks[placeOf(address)] = markOf(address, postage, timestamp, 0);
        this.marks[placeOf(address) + 1] = markOf(address, postage, timestamp, 4);
      }
    }
  }

  has(stampRef: StampRefId): boolean {
    const { address, timestamp } = stampRef;
    return (
      this.marks[placeOf(address)] === markOf(address, stampRef, timestamp, 0) &&
      this.marks[placeOf(address) + 1] === markOf(address, stampRef, timestamp, 4)
    );
  }
}

const placeOf = (address: Buffer): number => 2 * (address.readUInt32BE(8) % PLACES);

const stamped = Buffer.alloc(8);

function markOf(address: Buffer, { batchId, uploadId }: UploadKey, timestamp: bigint, half: 0 | 4): number {
  writeUint64(stamped, timestamp, 0);
  return (
    address.readInt32BE(16 + half) ^
    batchId.readInt32BE(half) ^
    uploadId.readInt32BE(half) ^
    stamped.readInt32BE(half)
  );
}
