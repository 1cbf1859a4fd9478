import { EMPTY } from '../base/bytes.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import { formatTokens } from '../formats/ethereum/amounts.ts';
import { CONTRACTS, TOKEN_SLOTS } from '../formats/ethereum/contracts.ts';
import { chequebookOf } from '../formats/swarm/incentives/cheque.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { stakesOf } from '../rules/ledger/incentives/records.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf } from '../storage/keys.ts';
import { SCRATCH_SPACES } from './scratch.ts';

/** Where the tokens are, in the smallest unit. The other five add up to `total`. */
export type Supply = Record<'total' | 'accounts' | 'batches' | 'pot' | 'stakes' | 'chequebooks', string>;

/** Counts the tokens in the replayed state, apart from the rules that moved them. */
export class SupplyCheck {
  /** What was sent to the staking contract's address while that was still a plain account. */
  private stranded = 0n;

  constructor(
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
  ) {}

  /** The trie's keys are hashes, so the holders are taken from the events. */
  async note(events: readonly LedgerEvent[]): Promise<void> {
    await this.store.write(
      events
        .flatMap(receiversIn)
        .map((holder) => ({ key: keyOf(SCRATCH_SPACES.tokenHolder, holder), value: EMPTY })),
    );
    const effects = events.flatMap((event) => (event.type === 'CommandApplied' ? event.effects : []));
    if (effects.some((effect) => effect.type === 'RulesUpgraded' && effect.rulesVersion === 2))
      this.stranded = await this.balanceOf(CONTRACTS.staking);
  }

  async conclude(): Promise<{ supply: Supply; problems: string[] }> {
    const { ledger } = this;
    const total = await ledger.read('token', TOKEN_SLOTS.totalSupply);
    const { pot, payout } = ledger.pricing;
    let [held, batches, chequebooks] = [0n, 0n, 0n];
    for await (const { key } of this.store.scan({ prefix: keyOf(SCRATCH_SPACES.tokenHolder) }))
      held += await this.balanceOf(key.subarray(1));
    for await (const { expired, normalisedBalance, depth } of ledger.batches())
      if (!expired) batches += (normalisedBalance - payout) << BigInt(depth);
    for (const { signer } of ledger.roster.all) chequebooks += await this.balanceOf(chequebookOf(signer));
    const stakes = (await stakesOf(ledger)).reduce((sum, { amount }) => sum + amount, 0n);
    const staking = ledger.rulesVersion < 2 ? 0n : (await this.balanceOf(CONTRACTS.staking)) - this.stranded;
    const sums: [what: string, sum: bigint, whole: string, amount: bigint][] = [
      ['All balances', held, 'the supply is', total],
      [
        'The batches and the pot',
        batches + pot,
        'the postage contract has',
        await this.balanceOf(CONTRACTS.postage),
      ],
      ['The stakes', stakes, 'the staking contract has', staking],
    ];
    return {
      supply: {
        total: String(total),
        accounts: String(held - batches - pot - stakes - chequebooks),
        batches: String(batches),
        pot: String(pot),
        stakes: String(stakes),
        chequebooks: String(chequebooks),
      },
      problems: sums
        .filter(([, sum, , amount]) => sum !== amount)
        .map(
          ([what, sum, whole, amount]) =>
            `${what} come to ${formatTokens(sum)} tokens, but ${whole} ${formatTokens(amount)}.`,
        ),
    };
  }

  private balanceOf(holder: Buffer): Promise<bigint> {
    return this.ledger.read('token', TOKEN_SLOTS.balance(holder));
  }
}

function receiversIn(event: LedgerEvent): Buffer[] {
  if (event.type === 'ClusterFounded')
    return [CONTRACTS.migrator, ...event.allocation.balances.map(({ account }) => account)];
  if (event.type !== 'CommandApplied') return [];
  return event.effects.flatMap((effect) => (effect.type === 'Transferred' ? [effect.to] : []));
}
