import { toBigInt, ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { type Codec, encode } from '../../codec/codec.ts';
import type { EffectOf } from '../../events/effects.ts';
import { overlays } from '../../events/game.ts';
import { CONTRACTS, STAKING_SLOTS } from '../../formats/ethereum/contracts.ts';
import { bytesLayout } from '../../formats/ethereum/storage-layout.ts';
import type { EntryContext } from '../../log/projection.ts';
import type { StateSlots } from '../../rules/ledger/history.ts';
import {
  isAmong,
  latestRoundOf,
  NO_SAMPLE,
  NO_TALLY,
  type Player,
  playerIn,
  type Round,
  roundRecord,
  type Stake,
  type Standing,
  stakeOf,
  stakersOf,
  standingRecord,
  tallyOf,
  tallyRecord,
} from '../../rules/ledger/incentives/records.ts';
import { afterFreeze } from '../../rules/ledger/incentives/stakes.ts';
import type { StateTrie } from './state-trie.ts';

export type StakingEffect = EffectOf<
  | 'StakeChanged'
  | 'RoundOpened'
  | 'PhaseBegan'
  | 'PlayerCommitted'
  | 'PlayerRevealed'
  | 'NeighbourhoodDrawn'
  | 'ChunksListed'
  | 'WinnerDrawn'
  | 'StorageProved'
  | 'StakesFrozen'
  | 'PotPaid'
  | 'RoundClosed'
>;

const NO_HISTORY: Omit<Standing, 'owner' | 'firstRound'> = {
  frozenUntil: 0,
  frozenFor: null,
  lastFrozenRound: 0,
  lastSelectedRound: 0,
  lastPlayedRound: 0,
  lastProvedRound: 0,
  lastProvedAt: 0,
  lastWonRound: 0,
  reward: 0n,
};
const NEW_ROUND: Omit<Round, 'number' | 'quorum'> = {
  anchor: ZERO_HASH,
  depth: 0,
  secondAnchor: ZERO_HASH,
  truth: NO_SAMPLE,
  players: [],
  due: [],
  done: [],
  phase: 'enter',
  deadline: 0,
  outcome: null,
};
const NEW_PLAYER: Omit<Player, 'overlay'> = {
  isSelected: false,
  commitment: ZERO_HASH,
  sealedSample: ZERO_HASH,
  sample: NO_SAMPLE,
  nonce: ZERO_HASH,
};

/** How effects change the contract `staking`. The tokens themselves move by `Transferred`. */
export class StakingWriter {
  constructor(private readonly world: StateSlots & { trie: StateTrie; entry: EntryContext }) {}

  async evolve(effect: StakingEffect): Promise<void> {
    await this.fold(effect);
    await this.write(STAKING_SLOTS.revision, (await this.world.read('staking', STAKING_SLOTS.revision)) + 1n);
  }

  private async fold(effect: StakingEffect): Promise<void> {
    switch (effect.type) {
      case 'StakeChanged':
        return this.putStake(effect);
      case 'RoundOpened':
        return this.put(STAKING_SLOTS.round, roundRecord, {
          ...NEW_ROUND,
          number: effect.round,
          quorum: effect.quorum,
        });
      case 'PhaseBegan':
        return this.changeRound(() => ({
          phase: effect.phase,
          deadline: effect.deadline,
          due: effect.due,
          done: [],
        }));
      case 'PlayerCommitted':
        return this.takeStep(effect.overlay, {
          commitment: effect.commitment,
          sealedSample: effect.sealedSample,
        });
      case 'PlayerRevealed':
        if (!effect.sample.equals(NO_SAMPLE)) {
          const { number } = (await latestRoundOf(this.world)) as Round;
          await this.changeStandings([effect.overlay], () => ({ lastPlayedRound: number }));
        }
        return this.takeStep(effect.overlay, { sample: effect.sample, nonce: effect.nonce });
      case 'NeighbourhoodDrawn':
        await this.changeStandings(effect.selected, () => ({ lastSelectedRound: effect.round }));
        return this.changeRound((round) => ({
          anchor: effect.anchor,
          depth: effect.depth,
          players: effect.players.map((overlay) => ({
            ...(playerIn(round, overlay) as Player),
            isSelected: isAmong(effect.selected, overlay),
          })),
        }));
      case 'ChunksListed':
        await this.count(effect.chunks);
        return this.takeStep(effect.overlay, {});
      case 'WinnerDrawn':
        return this.changeRound(() => ({ secondAnchor: effect.secondAnchor, truth: effect.truth }));
      case 'StorageProved':
        return this.changeStandings(effect.overlays, () => ({
          lastProvedRound: effect.round,
          lastProvedAt: this.world.entry.time,
        }));
      case 'StakesFrozen':
        return this.changeStandings(effect.overlays, (stake) => afterFreeze(stake, effect));
      case 'PotPaid':
        return this.changeStandings([effect.winner], ({ reward }) => ({
          lastWonRound: effect.round,
          reward: reward + effect.amount,
        }));
      case 'RoundClosed':
        return this.changeRound(() => ({ outcome: effect.outcome, due: [] }));
    }
  }

  private async putStake({ overlay, owner, amount, firstRound }: EffectOf<'StakeChanged'>): Promise<void> {
    const standing = { ...((await stakeOf(this.world, overlay)) ?? NO_HISTORY), owner, firstRound };
    await this.put(STAKING_SLOTS.standing(overlay), standingRecord, standing);
    await this.write(STAKING_SLOTS.amount(overlay), amount);
    const others = (await stakersOf(this.world)).filter((staker) => !staker.equals(overlay));
    await this.put(
      STAKING_SLOTS.stakers,
      overlays,
      amount > 0n ? [...others, overlay].sort(Buffer.compare) : others,
    );
  }

  private async changeStandings(
    members: readonly Buffer[],
    change: (stake: Stake) => Partial<Standing>,
  ): Promise<void> {
    for (const overlay of members) {
      const stake = (await stakeOf(this.world, overlay)) as Stake;
      await this.put(STAKING_SLOTS.standing(overlay), standingRecord, { ...stake, ...change(stake) });
    }
  }

  private async changeRound(change: (round: Round) => Partial<Round>): Promise<void> {
    const round = (await latestRoundOf(this.world)) as Round;
    await this.put(STAKING_SLOTS.round, roundRecord, { ...round, ...change(round) });
  }

  private takeStep(overlay: Buffer, change: Partial<Player>): Promise<void> {
    return this.changeRound((round) => {
      const players = playerIn(round, overlay)
        ? round.players
        : [...round.players, { ...NEW_PLAYER, overlay }];
      return {
        players: players.map((player) =>
          player.overlay.equals(overlay) ? { ...player, ...change } : player,
        ),
        due: round.due.filter((other) => !other.equals(overlay)),
        done: [...round.done, overlay],
      };
    });
  }

  private async count(listed: readonly Buffer[]): Promise<void> {
    const isFirst = ((await latestRoundOf(this.world)) as Round).done.length === 0;
    const before = isFirst ? NO_TALLY : await tallyOf(this.world);
    const chunks = [...before.chunks, ...listed.filter((address) => !isAmong(before.chunks, address))];
    const votes = chunks.map(
      (address, index) => (before.votes[index] ?? 0) + Number(isAmong(listed, address)),
    );
    await this.put(STAKING_SLOTS.tally, tallyRecord, { chunks, votes, lists: before.lists + 1 });
  }

  /** A step changes little of a long record, and each word that is written costs a path in the trie. */
  private async put<T>(slot: Buffer, codec: Codec<T>, record: T): Promise<void> {
    const before = bytesLayout(slot, await this.world.trie.readBytes(CONTRACTS.staking, slot));
    const after = bytesLayout(slot, encode(codec, record));
    for (const [unused] of before.slice(after.length)) await this.write(unused, 0n);
    for (const [index, [key, value]] of after.entries())
      if (index >= before.length || !at(before, index)[1].equals(value))
        await this.write(key, toBigInt(value));
  }

  private write(slot: Buffer, value: bigint): Promise<void> {
    return this.world.trie.write(CONTRACTS.staking, slot, value);
  }
}
