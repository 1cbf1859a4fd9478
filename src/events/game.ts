import { hash32, oneOf, type Value } from '../codec/codec.ts';
import { list } from '../codec/composite.ts';
import { WITNESSES, witness } from '../formats/swarm/incentives/inclusion.ts';

// What the commands and effects of the storage game have in common.

export const STAKES_MAX = 32;
/** How many chunks a player names in a round. It bounds a round's cost, whatever the store holds. */
export const LISTED_CHUNKS_MAX = 32;

export const phase = oneOf('enter', 'draw', 'list', 'commit', 'reveal', 'claim');
export const outcome = oneOf(
  'claimed',
  'too_few_players',
  'no_staked_replica',
  'too_few_chunks',
  'no_sample',
  'unclaimed',
);
export const offence = oneOf('lost_chunks', 'disagreed', 'withheld');
export const overlays = list(hash32, STAKES_MAX);
export const listedChunks = list(hash32, LISTED_CHUNKS_MAX);
export const witnesses = list(witness, WITNESSES);

export type Phase = Value<typeof phase>;
export type Outcome = Value<typeof outcome>;
export type Offence = Value<typeof offence>;
