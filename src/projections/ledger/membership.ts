import { mapKey } from '../../base/bytes.ts';
import { isCurrent } from '../../rules/ledger/members.ts';
import { Placement } from '../../rules/ledger/placement.ts';
import type { Member, MemberChange } from '../../rules/ledger/state.ts';

/** The members between two changes. `version` is the ledger index of the last change. */
export class Roster {
  readonly current: Member[];
  /** The active members that hold no reserve. */
  readonly light: Member[];
  readonly placement: Placement;
  private readonly currentByKey = new Map<string, Member>();

  constructor(
    readonly version: number,
    /** Those who left or were removed included. */
    readonly all: readonly Member[],
    replicas: number,
  ) {
    this.current = all.filter(isCurrent);
    this.light = this.current.filter(({ light, status }) => light && status === 'active');
    this.placement = new Placement(all, replicas);
    for (const member of this.current) {
      this.currentByKey.set(mapKey(member.signer), member).set(mapKey(member.overlay), member);
    }
  }

  /** The current member with this signer or overlay address. */
  find(signerOrOverlay: Buffer): Member | undefined {
    return this.currentByKey.get(mapKey(signerOrOverlay));
  }
}

const ROSTERS_CACHED_MAX = 8;

/** Every change of membership, to answer who was a member when. */
export class Membership {
  private readonly rosters = new Map<number, Roster>();

  constructor(private readonly changes: MemberChange[]) {}

  get changeCount(): number {
    return this.changes.length;
  }

  record(changes: readonly MemberChange[]): void {
    this.changes.push(...changes);
  }

  at(ledgerIndex: number, replicas: number): Roster {
    const count = this.changes.findLastIndex(({ index }) => index <= ledgerIndex) + 1;
    let roster = this.rosters.get(count);
    if (!roster) {
      const latest = new Map(
        this.changes.slice(0, count).map(({ member }) => [mapKey(member.signer), member]),
      );
      roster = new Roster(this.changes[count - 1]?.index ?? 0, [...latest.values()], replicas);
      if (this.rosters.size >= ROSTERS_CACHED_MAX) this.rosters.clear();
      this.rosters.set(count, roster);
    }
    return roster;
  }
}
