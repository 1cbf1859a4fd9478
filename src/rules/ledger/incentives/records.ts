import { ZERO_HASH } from '../../../base/bytes.ts';
import {
  account,
  bool,
  type Codec,
  decode,
  hash32,
  uint,
  uint256,
  type Value,
} from '../../../codec/codec.ts';
import { list, optional, struct } from '../../../codec/composite.ts';
import { LISTED_CHUNKS_MAX, offence, outcome, overlays, phase, STAKES_MAX } from '../../../events/game.ts';
import { STAKING_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { readBytesAt } from '../../../formats/ethereum/storage-layout.ts';
import type { StateSlots } from '../history.ts';
import { blockAt } from '../pricing.ts';
import type { Cluster } from '../state.ts';

// The records of the contract `staking`. Nobody plays in round 0, so that number stands for never.

/** As in Swarm. */
export const ROUND_BLOCKS = 152;
const PHASE_BLOCKS = ROUND_BLOCKS / 4;
/** However short the blocks are, a busy member needs time to answer. */
const PHASE_MS_MIN = 10_000;

/** What a player reveals in place of a sample's hash if it has none to give, and if it has lost a chunk of the list. */
export const NO_SAMPLE: Buffer = ZERO_HASH;
export const CHUNKS_LOST: Buffer = Buffer.alloc(32, 0xff);

/** It outlasts the stake, as that member's record. */
export const standingRecord = struct({
  owner: account,
  firstRound: uint,
  /** The first round in which it is free again. */
  frozenUntil: uint,
  frozenFor: optional(offence),
  lastFrozenRound: uint,
  lastSelectedRound: uint,
  lastPlayedRound: uint,
  lastProvedRound: uint,
  lastProvedAt: uint,
  lastWonRound: uint,
  reward: uint256,
});

const playerRecord = struct({
  overlay: hash32,
  /** Whether it is asked for a sample. The others only add to the draws. */
  isSelected: bool,
  commitment: hash32,
  sealedSample: hash32,
  sample: hash32,
  nonce: hash32,
});

/** The latest round. It is open until it has an outcome. */
export const roundRecord = struct({
  number: uint,
  /** How many players each draw needs. */
  quorum: uint,
  anchor: hash32,
  depth: uint,
  secondAnchor: hash32,
  truth: hash32,
  players: list(playerRecord, STAKES_MAX),
  /** Who has yet to take this phase's step, and who has taken it. */
  due: overlays,
  done: overlays,
  phase,
  deadline: uint,
  outcome: optional(outcome),
});

/** The chunks that have been listed, and by how many of the `lists`. A round's first list replaces the last round's. */
export const tallyRecord = struct({
  chunks: list(hash32, STAKES_MAX * LISTED_CHUNKS_MAX),
  votes: list(uint, STAKES_MAX * LISTED_CHUNKS_MAX),
  lists: uint,
});

export type Standing = Value<typeof standingRecord>;
export type Stake = Standing & { overlay: Buffer; amount: bigint };
export type Player = Value<typeof playerRecord>;
export type Round = Value<typeof roundRecord>;
export type Tally = Value<typeof tallyRecord>;

export const NO_TALLY: Tally = { chunks: [], votes: [], lists: 0 };

async function readRecord<T>(state: StateSlots, slot: Buffer, codec: Codec<T>): Promise<T | null> {
  const bytes = await readBytesAt(slot, (key) => state.read('staking', key));
  return bytes.length > 0 ? decode(codec, bytes, 'record') : null;
}

/** Null for a member that has never had one. */
export async function stakeOf(state: StateSlots, overlay: Buffer): Promise<Stake | null> {
  const standing = await readRecord(state, STAKING_SLOTS.standing(overlay), standingRecord);
  return (
    standing && { ...standing, overlay, amount: await state.read('staking', STAKING_SLOTS.amount(overlay)) }
  );
}

export async function stakersOf(state: StateSlots): Promise<Buffer[]> {
  return (await readRecord(state, STAKING_SLOTS.stakers, overlays)) ?? [];
}

/** Those that hold tokens now. */
export async function stakesOf(state: StateSlots): Promise<Stake[]> {
  const stakes: Stake[] = [];
  for (const overlay of await stakersOf(state)) stakes.push((await stakeOf(state, overlay)) as Stake);
  return stakes;
}

export function latestRoundOf(state: StateSlots): Promise<Round | null> {
  return readRecord(state, STAKING_SLOTS.round, roundRecord);
}

export async function tallyOf(state: StateSlots): Promise<Tally> {
  return (await readRecord(state, STAKING_SLOTS.tally, tallyRecord)) ?? NO_TALLY;
}

export function roundAt(cluster: Cluster, time: number): number {
  return Math.floor(blockAt(cluster, time) / ROUND_BLOCKS);
}

export function phaseMsOf({ blockTimeMs }: Cluster): number {
  return Math.max(PHASE_BLOCKS * blockTimeMs, PHASE_MS_MIN);
}

export function isAmong(all: readonly Buffer[], wanted: Buffer): boolean {
  return all.some((each) => each.equals(wanted));
}

export function playerIn({ players }: Round, overlay: Buffer): Player | undefined {
  return players.find((player) => player.overlay.equals(overlay));
}
