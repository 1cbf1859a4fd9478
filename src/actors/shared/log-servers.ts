import { memoized } from '../../collections.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { isRefusal, Refusal } from '../../refusal.ts';
import { logAddressOf } from '../../rules/logs.ts';
import type { Endpoint } from '../protocol/endpoint.ts';
import type { Peers } from './peers.ts';

const SERVERS_TRIED_MAX = 3;
/** A shard's server, and one that stands by. Any other catches up when it is first asked. */
const FOLLOWERS_PER_SHARD = 2;

/** Finds who serves a shard's log. Any member is safe: sending its work to one only avoids conflicts. */
export class LogServers {
  private readonly addresses = new Map<string, Buffer>();

  constructor(
    private readonly ledger: Ledger,
    private readonly peers: Peers,
  ) {}

  /** Overlays, in order of preference. */
  rankedFor(log: string): Buffer[] {
    const members = this.ledger.roster.placement.byDistance(
      memoized(this.addresses, log, () => logAddressOf(log)),
    );
    return members.map(({ overlay }) => overlay).filter((overlay) => this.peers.isWorthAsking(overlay));
  }

  isServedHere(log: string): boolean {
    return this.rankedFor(log)[0]?.equals(this.peers.overlay) ?? false;
  }

  isFollowedHere(log: string): boolean {
    return this.rankedFor(log)
      .slice(0, FOLLOWERS_PER_SHARD)
      .some((overlay) => overlay.equals(this.peers.overlay));
  }

  /** Every such request can be repeated without effect, so an unanswered one goes to the next. */
  async ask<Request, Reply>(
    log: string,
    endpoint: Endpoint<Request, Reply>,
    request: Request,
  ): Promise<Reply> {
    let failure: Refusal | undefined;
    for (const overlay of this.rankedFor(log).slice(0, SERVERS_TRIED_MAX)) {
      try {
        return await this.peers.ask(overlay, endpoint, request);
      } catch (error) {
        if (!isRefusal(error, 'no_responder', 'no_answer')) throw error;
        failure = error;
      }
    }
    throw (
      failure ??
      new Refusal('unavailable', `No member that serves log ${log} is alive. See "skep member list".`)
    );
  }
}
