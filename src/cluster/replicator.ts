import { hex, mapKey } from '../base/bytes.ts';
import { addTo, at, groupBy, slices } from '../base/collections.ts';
import { isRefusal, messageOf, Refusal } from '../base/refusal.ts';
import { receiptDigest } from '../events/sync-statements.ts';
import { isSignedBy, type SigningKey } from '../formats/keys/identity.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { LocalChunks } from './local-chunks.ts';
import type { Peers } from './peers.ts';
import type { Messenger } from './protocol/endpoint.ts';
import { VALIDATOR } from './protocol/endpoints.ts';
import { frameChunks, partOf, type StampedChunks, stampRefsOf } from './protocol/stamped-chunks.ts';
import { SYNCER } from './protocol/sync.ts';
import { Scheduler } from './scheduler.ts';

export type ReplicatorDeps = {
  ledger: Ledger;
  messenger: Messenger;
  peers: Peers;
  chunks: LocalChunks;
  wallet: SigningKey;
};

/** Chunks that share their nearest members. `untried` is nearest first. */
type Group = { indexes: number[]; untried: Member[]; copies: number };

/** Keeps a slow peer's backlog well below what makes a NATS server drop it. */
const FRAMES_UNDER_WAY_PER_PEER = 8;
const FRAMES_WAITING_PER_PEER_MAX = 1024;
/** Past this, an upload waits for its slowest replica too, so that memory stays bounded. */
const STRAGGLING_CHUNKS_MAX = 8192;

/** Takes stamped chunks to the members that they belong to. */
export class Replicator {
  private readonly lanes = new Map<string, Scheduler>();
  private straggling = 0;

  constructor(private readonly deps: ReplicatorDeps) {}

  /** Durable on this node. What does not belong here, or is `deferred`, enters the push index. */
  storeHere({ postage, bodies }: StampedChunks, { deferred }: { deferred: boolean }): Promise<void> {
    const { chunks, messenger } = this.deps;
    return chunks.stage(bodies, (ticket) => messenger.ask(VALIDATOR.store, { ticket, postage, deferred }));
  }

  /**
   * Resolves once a majority of each chunk's replicas has it. The next-nearest stands in for one that fails.
   * `onUnused` is called once nothing will read the payloads again, which after a failure is never certain.
   */
  async replicate(stamped: StampedChunks, onUnused?: () => void): Promise<void> {
    const { placement } = this.deps.ledger.roster;
    const { slots } = stamped.postage;
    const groups = [...groupBy(slots.keys(), (index) => placement.byDistance(at(slots, index).address))].map(
      ([order, indexes]): Group => ({
        indexes,
        copies: 0,
        untried: order.filter(({ overlay }) => this.deps.peers.isWorthAsking(overlay)),
      }),
    );
    if (groups.some(({ untried }) => untried.length < placement.majority))
      throw tooFewReplicas(placement.majority, []);

    const failures: unknown[] = [];
    const hasMajority = (): boolean => groups.every(({ copies }) => copies >= placement.majority);
    let onMajority = (): void => {};
    const majority = new Promise<void>((resolve) => {
      onMajority = resolve;
    });
    const send = async (needy: Group[], copies: number): Promise<void> => {
      const shares = new Map<Member, Group[]>();
      for (const group of needy)
        for (const member of group.untried.splice(0, copies)) addTo(shares, member, group);
      const sends = [...shares].map(async ([member, share]) => {
        try {
          await this.sendTo(
            member,
            stamped,
            share.flatMap(({ indexes }) => indexes).sort((one, other) => one - other),
          );
          for (const group of share) group.copies++;
          if (hasMajority()) onMajority();
        } catch (error) {
          failures.push(error);
          // What is wrong with the chunks themselves is wrong for every member.
          if (!isRefusal(error) || error.isTransient) await send(share, 1);
        }
      });
      await Promise.all(sends);
    };

    const everywhere = send(groups, placement.copies);
    await Promise.race([majority, everywhere]);
    if (!hasMajority()) throw tooFewReplicas(placement.majority, failures);
    this.straggling += slots.length;
    const settled = everywhere.then(() => {
      this.straggling -= slots.length;
      if (failures.length === 0) onUnused?.();
    });
    if (this.straggling > STRAGGLING_CHUNKS_MAX) await settled;
  }

  private async sendTo(member: Member, stamped: StampedChunks, indexes: number[]): Promise<void> {
    const { peers, messenger, wallet } = this.deps;
    if (member.overlay.equals(peers.overlay))
      return this.storeHere(partOf(stamped, indexes, wallet), { deferred: false });
    const lane =
      this.lanes.get(mapKey(member.overlay)) ??
      new Scheduler(FRAMES_UNDER_WAY_PER_PEER, FRAMES_WAITING_PER_PEER_MAX);
    this.lanes.set(mapKey(member.overlay), lane);
    const frames = [...slices(indexes, frameChunks(messenger.bus.payloadBytesMax))];
    await Promise.all(
      frames.map((frame) => lane.run('top', () => this.push(member, partOf(stamped, frame, wallet)))),
    );
  }

  private async push({ overlay, signer }: Member, stamped: StampedChunks): Promise<void> {
    const { peers, ledger } = this.deps;
    if (!peers.isWorthAsking(overlay))
      throw new Refusal('no_responder', `Member ${hex(overlay)} has fallen silent.`);
    const { receipt } = await peers.ask(overlay, SYNCER.push, {
      ...peers.signFor(overlay, stamped.postage.signature),
      stamped,
    });
    if (!isSignedBy(signer, receiptDigest(ledger.genesis, stampRefsOf(stamped.postage)), receipt)) {
      throw new Refusal('unavailable', `Member ${hex(overlay)} gave no receipt for all the chunks.`);
    }
  }
}

/** A refusal with its own remedy, such as a full disk, says more than "too few". */
function tooFewReplicas(majority: number, failures: unknown[]): unknown {
  const telling = failures.find((failure) => !isRefusal(failure, 'no_responder', 'no_answer'));
  const detail = failures.length > 0 ? ` ${messageOf(failures[0])}` : '';
  const problem = `An upload needs ${majority} members to hold each chunk, and too few answer.${detail}`;
  return telling ?? new Refusal('unavailable', `${problem} See "skep member list".`);
}
