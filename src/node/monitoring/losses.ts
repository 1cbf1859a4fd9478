import { hex } from '../../base/bytes.ts';
import { collect, mapAhead } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import type { Services } from '../services.ts';

/** Counts of paid chunks. `example` is the address of one that was lost with a removed member. */
export type Losses = {
  damagedHere: number;
  damagedElsewhere: number;
  /** The most that any one member has found, since each searches only its own area. */
  withRemovedMembers: number;
  example: string | null;
};

const ASKS_AT_ONCE = 16;

/** A loss is part of a member's backlog, so only the members that report a backlog are asked. */
export async function lossesOf({ peers, localstore }: Services): Promise<Losses> {
  const behind = peers.others
    .map(({ overlay }) => overlay)
    .filter((overlay) => peers.isLive(overlay) && peers.presenceOf(overlay).last?.backlog);
  const replies = await collect(
    mapAhead([peers.overlay, ...behind], ASKS_AT_ONCE, async (overlay) => {
      const reply = await peers.ask(overlay, SYNCER.losses, {}).catch(asValue);
      return reply instanceof Refusal ? { damaged: 0, stranded: 0, example: null } : reply;
    }),
  );
  const example = replies.find((reply) => reply.example)?.example;
  return {
    damagedHere: localstore.totals.lost,
    damagedElsewhere: replies.slice(1).reduce((sum, { damaged }) => sum + damaged, 0),
    withRemovedMembers: Math.max(...replies.map(({ stranded }) => stranded)),
    example: example ? hex(example) : null,
  };
}
