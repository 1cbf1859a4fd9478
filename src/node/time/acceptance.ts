import { hex } from '../../base/bytes.ts';
import { collect, mapAhead } from '../../base/collections.ts';
import type { Services } from '../services.ts';
import type { HeldJump } from './held-jump.ts';
import { acceptAtPeer } from './peer-clocks.ts';

export type Acceptance = {
  /** Null if no member held a jump back. */
  accepted: HeldJump | null;
  /** The overlays of the members that did not confirm it. */
  unconfirmed: string[];
};

const ASKS_AT_ONCE = 16;

/** Has every member take the jump that it holds back. */
export async function acceptEverywhere({ peers, messenger, timekeeper }: Services): Promise<Acceptance> {
  const own = await timekeeper.accept();
  const replies = await collect(
    mapAhead(peers.others, ASKS_AT_ONCE, async ({ overlay }) => ({
      overlay: hex(overlay),
      reply: peers.isWorthAsking(overlay) ? await acceptAtPeer(messenger.bus, overlay) : null,
    })),
  );
  return {
    accepted: own ?? replies.find(({ reply }) => reply?.accepted)?.reply?.accepted ?? null,
    unconfirmed: replies.filter(({ reply }) => !reply).map(({ overlay }) => overlay),
  };
}
