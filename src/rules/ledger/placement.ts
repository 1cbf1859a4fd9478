import { proximity } from '../../formats/swarm/chunk.ts';
import { type Area, areaOf } from '../../formats/swarm/overlay.ts';
import { isStoring } from './members.ts';
import type { Member } from './state.ts';

const ORDERS_CACHED_MAX = 4096;

/** Where chunks belong, given one state of the membership. */
export class Placement {
  readonly storing: Member[];
  /** Copies of each chunk: the cluster's `replicas`, as far as there are members. */
  readonly copies: number;
  private readonly overlays: Buffer[];
  /** Masks the leading bits that tell the members apart. Only these decide the order. */
  private readonly mask: number;
  private readonly orders = new Map<number, Member[]>();

  constructor(
    members: readonly Member[],
    private readonly replicas: number,
  ) {
    this.storing = members.filter(isStoring);
    this.copies = Math.min(replicas, this.storing.length);
    this.overlays = this.storing.map(({ overlay }) => overlay).sort(Buffer.compare);
    const shared = this.overlays
      .slice(1)
      .map((overlay, index) => proximity(overlay, this.overlays[index] as Buffer));
    this.mask = shared.length === 0 ? 0 : -1 << (31 - Math.max(...shared));
  }

  get majority(): number {
    return Math.floor(this.copies / 2) + 1;
  }

  /** All storing members, nearest first. Neighbouring addresses get the very same array. */
  byDistance(address: Buffer): readonly Member[] {
    const prefix = address.readInt32BE(0) & this.mask;
    let order = this.orders.get(prefix);
    if (!order) {
      const distance = ({ overlay }: Member): number => (overlay.readInt32BE(0) ^ prefix) >>> 0;
      order = this.storing.toSorted((one, other) => distance(one) - distance(other));
      if (this.orders.size >= ORDERS_CACHED_MAX) this.orders.clear();
      this.orders.set(prefix, order);
    }
    return order;
  }

  replicasOf(address: Buffer): Member[] {
    return this.byDistance(address).slice(0, this.copies);
  }

  /** Null for a member that holds no reserve. */
  areaOf(overlay: Buffer): Area | null {
    const stores = this.overlays.some((other) => other.equals(overlay));
    return stores ? areaOf(overlay, this.overlays, this.replicas) : null;
  }

  /** The members that may share chunks with this one: one side of their fork is short of replicas. */
  neighboursOf(overlay: Buffer): Member[] {
    const area = this.areaOf(overlay);
    if (!area) return [];
    return this.storing.filter((other) => {
      if (other.overlay.equals(overlay)) return false;
      const fork = proximity(overlay, other.overlay);
      const ownSide = area.populations.slice(fork + 1).reduce((sum, count) => sum + count, 1);
      return Math.min(ownSide, area.populations[fork] ?? 0) < this.replicas;
    });
  }
}
