import { hex, keccak256, word } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { orThrow, Refusal } from '../../../base/refusal.ts';
import type { CommandOf } from '../../../events/commands.ts';
import { CONTRACTS, POSTAGE_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { leadsTo, WITNESSES, type Witness } from '../../../formats/swarm/incentives/inclusion.ts';
import { challengeOf, SAMPLE_SPAN } from '../../../formats/swarm/incentives/sample.ts';
import { pricingNow, remainingBalance } from '../pricing.ts';
import type { Batch, Execution, LedgerState } from '../state.ts';
import { balanceOf, moveTokens } from '../token.ts';
import { candidatesOf, isSample } from './draws.ts';
import { close, freeze } from './phases.ts';
import { CHUNKS_LOST, isAmong, type Round, type Stake, stakeOf, tallyOf } from './records.ts';
import { turnOf } from './steps.ts';

// A claim is judged in two parts. Its hashes stand in the ledger, and every replay checks them. Its openings are
// content, which an erasure must be able to reach, so they stay in their chunks: the member that signs the entry
// has checked them, and an audit checks them again for as long as the chunks exist.

export type Challenge = Pick<Round, 'anchor' | 'secondAnchor' | 'truth'>;

function forged(problem: string): Refusal {
  return new Refusal(
    'bad_proof',
    `The claim's proof does not hold: ${problem}. Prove the sample that was revealed.`,
  );
}

export function checkWitnesses(
  { anchor, secondAnchor, truth }: Challenge,
  candidates: readonly Buffer[],
  witnesses: readonly Witness[],
): Refusal | null {
  if (witnesses.length !== WITNESSES) return forged(`it needs ${WITNESSES} chunks`);
  const { positions, segment } = challengeOf(secondAnchor);
  for (const [index, witness] of witnesses.entries()) {
    const { address, transformed, span } = witness;
    const chunk = `chunk ${hex(address)}`;
    const inSample = {
      span: SAMPLE_SPAN,
      pair: keccak256(address, transformed),
      number: at(positions, index),
      siblings: witness.samplePath,
    };
    const plain = { span, pair: witness.pair, number: segment >> 1, siblings: witness.path };
    if (!isAmong(candidates, address)) return forged(`${chunk} is not on the round's list`);
    if (!leadsTo(truth, inSample)) return forged(`${chunk} is not at its place in the sample`);
    if (!leadsTo(address, plain)) return forged(`the segments are not those of ${chunk}`);
    if (
      !leadsTo(
        transformed,
        { ...plain, pair: witness.transformedPair, siblings: witness.transformedPath },
        anchor,
      )
    )
      return forged(`the segments do not give the transformed address of ${chunk}`);
    const isBefore = (other: Witness, otherIndex: number): boolean =>
      at(positions, otherIndex) >= at(positions, index) || Buffer.compare(other.transformed, transformed) < 0;
    if (!witnesses.every(isBefore)) return forged('the sample is not in order');
  }
  return null;
}

/** The same 64 bytes must lie under a chunk's address and under its transformed address. */
export function checkOpening(
  anchor: Buffer,
  { address, pair, transformedPair }: Witness,
  opening: Buffer | undefined,
): Refusal | null {
  if (opening && keccak256(opening).equals(pair) && keccak256(anchor, opening).equals(transformedPair))
    return null;
  return forged(`the bytes of chunk ${hex(address)} do not give its two hashes`);
}

/** Only a claim that holds freezes those who revealed anything else, since it shows that the sample could be made. */
export async function claimRound(
  execution: Execution,
  { round: number, witnesses }: CommandOf<'ClaimRound'>,
): Promise<void> {
  const { state, sender, emit } = execution;
  const { round, overlay: winner } = await turnOf(execution, number, 'claim');
  if (round.players.length > 1 && state.entry.signer.equals(sender))
    throw new Refusal(
      'not_permitted',
      "Another member must check a claim's openings, and append it. Send it to one.",
    );
  orThrow(checkWitnesses(round, candidatesOf(await tallyOf(state)), witnesses));
  const revealing = (fits: (sample: Buffer) => boolean): Buffer[] =>
    round.players
      .filter(({ isSelected, sample }) => isSelected && fits(sample))
      .map(({ overlay }) => overlay);
  const { anchor, secondAnchor, truth } = round;
  await emit({
    type: 'StorageProved',
    round: number,
    anchor,
    secondAnchor,
    overlays: revealing((sample) => sample.equals(truth)),
  });
  await freeze(
    execution,
    round,
    revealing((sample) => sample.equals(CHUNKS_LOST)),
    'lost_chunks',
  );
  await freeze(
    execution,
    round,
    revealing((sample) => isSample(sample) && !sample.equals(truth)),
    'disagreed',
  );
  const amount = await payablePot(state);
  const { owner } = (await stakeOf(state, winner)) as Stake;
  if (amount > 0n) await moveTokens(execution, 'token', CONTRACTS.postage, owner, amount);
  await emit({ type: 'PotPaid', round: number, winner, amount });
  await close(execution, round, 'claimed');
}

/**
 * What the contract holds beyond what is left in the batches. The pot on record is more while a batch has
 * fallen due and is not recorded as expired, since it is charged until then and gets that back.
 */
async function payablePot(state: LedgerState): Promise<bigint> {
  const { payout } = await pricingNow(state);
  let pot = await balanceOf(state, 'token', CONTRACTS.postage);
  const count = Number(await state.read('postage', POSTAGE_SLOTS.batchCount));
  for (let number = 0; number < count; number++) {
    const batch = (await state.batch(
      word(await state.read('postage', POSTAGE_SLOTS.batchId(number))),
    )) as Batch;
    pot -= remainingBalance(batch, payout) << BigInt(batch.depth);
  }
  return pot;
}
