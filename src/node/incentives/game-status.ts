import { counted } from '../../base/text/quantities.ts';
import { readLatest, roundOf } from '../../cluster/game.ts';
import type { Outcome, Phase } from '../../events/game.ts';
import { SAMPLE_SIZE } from '../../formats/swarm/incentives/sample.ts';
import { roundAt, stakesOf } from '../../rules/ledger/incentives/records.ts';
import { reportOfStake, type StakeReport } from '../../rules/ledger/incentives/reports.ts';
import type { Services } from '../services.ts';

export type GameStatus = {
  /** The open round, or else the one that the clock is in. */
  round: number;
  /** Null between rounds. */
  phase: Phase | null;
  /** Why no storage is being proved, or null. */
  waiting: string | null;
  stakes: StakeReport[];
};

const WITHOUT_PROOF: Record<Exclude<Outcome, 'claimed'>, string> = {
  too_few_players: 'too few of the staked members took part. Start those that are down',
  no_staked_replica: 'no replica of its neighbourhood had a stake that was free to play',
  too_few_chunks: `its neighbourhood had fewer than the ${SAMPLE_SIZE} chunks that a sample needs`,
  no_sample: 'no player could read all of its chunks. Run "skep audit --bytes"',
  unclaimed: 'its winner did not prove the sample in time',
};

/** Null while no member has a stake. */
export async function gameStatusOf({ ledger, localstore, messenger }: Services): Promise<GameStatus | null> {
  const stakes = await readLatest(ledger, stakesOf);
  if (stakes.length === 0) return null;
  const [latest, now] = [await roundOf(ledger), roundAt(ledger.cluster, messenger.bus.clock.now())];
  const open = latest && !latest.outcome ? latest : null;
  const { reserveSize, overlay } = localstore;
  let waiting: string | null = null;
  if (reserveSize < SAMPLE_SIZE && stakes.some((stake) => stake.overlay.equals(overlay)))
    waiting = `This node holds ${counted(reserveSize, 'chunk')}, too few for a sample of ${SAMPLE_SIZE}, so it waits for more.`;
  else if (latest?.outcome && latest.outcome !== 'claimed')
    waiting = `Round ${latest.number} proved nothing: ${WITHOUT_PROOF[latest.outcome]}.`;
  return {
    round: open?.number ?? now,
    phase: open?.phase ?? null,
    waiting,
    stakes: stakes.map((stake) => reportOfStake(stake, now)),
  };
}
