import { backgroundTask } from '../../actors/background-task.ts';
import { supervise } from '../../actors/supervisor.ts';
import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import { FULL_SPAN, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { isStoring } from '../../rules/ledger/members.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { Services } from '../services.ts';

const RECHECK_EVERY_MS = 1000;
const PROBE = { span: FULL_SPAN, payload: Buffer.alloc(PAYLOAD_BYTES_MAX, 1) };

/** Whether chunks can be stored, which the health of the logs does not tell. */
export class UploadHealth {
  /** Set once an upload has failed for a cause that lasts, and cleared when that is gone. */
  problem: Refusal | null = null;
  private examining: Promise<Refusal | null> | null = null;

  constructor(
    private readonly services: Services,
    private readonly reserveCapacity = Number.POSITIVE_INFINITY,
  ) {}

  /** A node that is not ready gets no uploads to learn from, so this checks by itself. The result stops it. */
  watch(): () => void {
    const { logger } = this.services;
    const run = async (): Promise<void> => {
      if (this.problem) this.problem = await this.examine();
    };
    const task = supervise(backgroundTask, {
      name: 'Checking the store',
      logger,
      restMs: RECHECK_EVERY_MS,
      run,
    });
    return () => task.stop();
  }

  async noteFailure(error: unknown): Promise<void> {
    if (!this.problem && isRefusal(error, 'storage_full', 'internal', 'unavailable'))
      this.problem = await this.examine();
  }

  get missingMembers(): Refusal | null {
    const { majority } = this.services.ledger.roster.placement;
    const { length } = this.liveStoringMembers();
    if (length >= majority) return null;
    const problem = `Uploads need ${majority} members that store chunks, and only ${length} answer.`;
    return new Refusal('unavailable', `${problem} See "skep member list".`);
  }

  /** Why not even an upload of one chunk would succeed, if it would not. */
  examine(): Promise<Refusal | null> {
    this.examining ??= this.findCause().finally(() => {
      this.examining = null;
    });
    return this.examining;
  }

  private async findCause(): Promise<Refusal | null> {
    const { ledger, localstore, chunks, peers } = this.services;
    const others = this.liveStoringMembers().filter(({ overlay }) => !overlay.equals(peers.overlay));
    // Where enough others are live, they stand in for a store that fails here.
    if (this.missingMembers || others.length >= ledger.roster.placement.majority) return this.missingMembers;
    if (localstore.reserveSize >= this.reserveCapacity) {
      const problem = `The reserve is full, at ${this.reserveCapacity} paid chunks.`;
      return new Refusal('storage_full', `${problem} Raise --reserve-capacity or add a node.`);
    }
    // The probe is written and synced like any chunk. No event names its slot, so that is freed again.
    return chunks.stage([PROBE], async () => {}).then(() => null, asValue);
  }

  private liveStoringMembers(): Member[] {
    const { ledger, peers } = this.services;
    return ledger.roster.current.filter((member) => isStoring(member) && peers.isWorthAsking(member.overlay));
  }
}
