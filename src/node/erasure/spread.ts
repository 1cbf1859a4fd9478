import { hex } from '../../base/bytes.ts';
import { collect, mapAhead, slices } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { COLLECTOR, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { canStore } from '../../cluster/protocol/roles.ts';
import { noveltyTest } from '../../formats/swarm/manifest.ts';
import type { ErasureReport } from '../../formats/vaults/reports.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Services } from '../services.ts';

// After an erasure stands in its log: having every member carry it out, and looking at what is left.

export type Spread = Pick<ErasureReport, 'erasedOn' | 'pending' | 'outOfReach'>;

export const COPIES_OUT_OF_REACH = [
  'Exports that were made earlier keep the content until their keepers renew them with "skep export".',
  'Backups and snapshots of disks, and whatever readers have fetched, are not reached.',
];

const ASKS_AT_ONCE = 16;
const READ_CHUNKS = 256;

/** Resolves once every live member has overwritten its copies, or has failed to. */
export async function spreadErasures(
  { ledger, ledgerRunner, servers, peers }: Services,
  logs: Iterable<string>,
): Promise<Spread> {
  for (const log of logs) await servers.ask(log, VALIDATOR.anchor, { log });
  await ledgerRunner.sync();
  const members = ledger.roster.current.filter(({ overlay }) => canStore(peers.rolesOf(overlay)));
  const replies = await collect(
    mapAhead(members, ASKS_AT_ONCE, async ({ overlay }) => ({
      overlay,
      reply: peers.isWorthAsking(overlay)
        ? await peers.ask(overlay, COLLECTOR.erase, {}).catch(asValue)
        : null,
    })),
  );

  const spread: Spread = {
    erasedOn: [],
    pending: [],
    outOfReach: [
      ...COPIES_OUT_OF_REACH,
      'Names, sizes, hashes, times, metadata and the reason stay in the logs.',
    ],
  };
  for (const { overlay, reply } of replies) {
    if (reply && !(reply instanceof Refusal)) {
      spread.erasedOn.push(hex(overlay));
      if (reply.hasSetAside)
        spread.outOfReach.push(
          `Member ${hex(overlay)} has a set-aside folder, which only its operator deletes.`,
        );
      continue;
    }
    // A member that was killed a moment ago still counts as live, but nothing listens in its name.
    const live = reply !== null && reply.reason !== 'no_responder' && peers.isLive(overlay);
    spread.pending.push({
      overlay: hex(overlay),
      live,
      problem: live ? reply.message : 'It is away, and will erase before it serves again.',
    });
  }
  spread.outOfReach.push(...formerMembersOf(ledger));
  return spread;
}

export function formerMembersOf({ roster }: Ledger): string[] {
  const gone = roster.all.length - roster.current.length;
  return gone > 0 ? [`The data folders of ${counted(gone, 'former member')} are not reached.`] : [];
}

/** Tries to read each chunk anywhere in the cluster, so that the answer says what was found and not what should be. */
export async function countKept(
  { retriever }: Services,
  pages: AsyncIterable<Buffer[]>,
): Promise<Pick<ErasureReport, 'chunks' | 'chunksKept'>> {
  const counts: { chunks: number; chunksKept: number | null } = { chunks: 0, chunksKept: 0 };
  const isNew = noveltyTest();
  for await (const page of pages) {
    for (const addresses of slices(page.filter(isNew), READ_CHUNKS)) {
      counts.chunks += addresses.length;
      if (counts.chunksKept === null) continue;
      const reads = await retriever.find(addresses, { cache: false }).catch(asValue);
      counts.chunksKept =
        reads instanceof Refusal
          ? null
          : counts.chunksKept + reads.filter((read) => read !== 'absent').length;
    }
  }
  return counts;
}
