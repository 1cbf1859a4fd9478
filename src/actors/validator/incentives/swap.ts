import { hex, mapKey, word } from '../../../base/bytes.ts';
import { Turns } from '../../../base/collections.ts';
import { asValue, isRefusal, orThrow, Refusal } from '../../../base/refusal.ts';
import { fundsOf } from '../../../cluster/chequebook.ts';
import type { LedgerRunner, NodeRunner } from '../../../cluster/logs.ts';
import type { Peers } from '../../../cluster/peers.ts';
import { proposeAs } from '../../../cluster/proposals.ts';
import type { ReplyOf, RequestOf } from '../../../cluster/protocol/endpoint.ts';
import { SWAP } from '../../../cluster/protocol/incentives.ts';
import type { Command } from '../../../events/commands.ts';
import type { LedgerEvent } from '../../../events/ledger.ts';
import { formatTokens } from '../../../formats/ethereum/amounts.ts';
import { chainIdOf } from '../../../formats/ethereum/contracts.ts';
import type { SigningKey } from '../../../formats/keys/identity.ts';
import { chequebookOf, signCheque } from '../../../formats/swarm/incentives/cheque.ts';
import { checkVersion } from '../../../log/versions.ts';
import type { Ledger } from '../../../projections/ledger/ledger.ts';
import type { Localstore } from '../../../projections/localstore/localstore.ts';
import { readBooks } from '../../../projections/localstore/settlement-events.ts';
import { checkAvailable, coverOf, hasChequebook } from '../../../rules/ledger/incentives/chequebooks.ts';
import { checkCheque, checkCovered } from '../../../rules/ledger/incentives/cheques.ts';
import type { Member } from '../../../rules/ledger/state.ts';
import { allowanceAt, balanceOf, paymentDue, payoutOf } from '../../../rules/localstore/settlements.ts';

export type SwapDeps = {
  ledger: Ledger;
  localstore: Localstore;
  ledgerRunner: LedgerRunner;
  nodeRunner: NodeRunner;
  peers: Pick<Peers, 'ask' | 'isLive' | 'others' | 'senderOf' | 'signFor'>;
  wallet: SigningKey;
  nodeKey: SigningKey;
  /** Null without --swap-enable. */
  swap: { initialDeposit: bigint } | null;
};

const refreshContent = (wanted: number): Buffer => Buffer.concat([Buffer.from('refresh'), word(wanted)]);

/** Settles this node's debts and takes its peers' payments. No read waits for any of it. */
export class Swap {
  /** Issuing and withdrawing take turns, so that they never spend the same tokens. */
  private readonly spending = new Turns();
  /** By peer, the cumulative payout that it is known to have. After a restart each peer is asked again. */
  private readonly delivered = new Map<string, bigint>();

  constructor(private readonly deps: SwapDeps) {}

  /** One peer's refusal does not keep the others from being paid. */
  async settleDebts(): Promise<void> {
    const { ledger, peers, swap } = this.deps;
    if (!swap) return;
    await this.open(swap.initialDeposit);
    let refusal: Refusal | null = null;
    for (const peer of peers.others) {
      if (!peers.isLive(peer.overlay) || !(await hasChequebook(ledger, peer.signer))) continue;
      const outcome = await this.settleWith(peer).catch(asValue);
      if (outcome && outcome.reason !== 'swap_disabled') refusal = outcome;
    }
    if (refusal) throw refusal;
  }

  async refresh({
    wanted,
    ...signed
  }: RequestOf<typeof SWAP.refresh>): Promise<ReplyOf<typeof SWAP.refresh>> {
    const { peers, nodeRunner, localstore } = this.deps;
    this.requireEnabled();
    const { overlay: peer } = await peers.senderOf(signed, refreshContent(wanted));
    await nodeRunner.submit(async ({ space, time }) => {
      const books = await readBooks(space.source, peer);
      const total = Math.min(wanted, books.allowanceGiven + allowanceAt(books, time));
      return total > books.allowanceGiven ? ({ type: 'AllowanceGiven', peer, total } as const) : null;
    });
    const { allowanceGiven, received } = await localstore.booksOf(peer);
    return { allowance: allowanceGiven, received: payoutOf(received) };
  }

  async receive({ peer, cheque }: RequestOf<typeof SWAP.pay>): Promise<void> {
    const { ledger, ledgerRunner, nodeRunner, localstore, nodeKey } = this.deps;
    this.requireEnabled();
    await ledgerRunner.sync();
    const [issuer, beneficiary] = [this.signerOf(peer), nodeKey.address];
    const counted = payoutOf((await localstore.booksOf(peer)).received);
    orThrow(checkCheque({ genesis: ledger.genesis, issuer, beneficiary, counted }, cheque));
    orThrow(checkCovered(await coverOf(ledger, issuer, beneficiary), cheque));
    await nodeRunner.submit(() => ({ type: 'ChequeReceived', peer, cheque }));
  }

  async cashOut(peer: Buffer): Promise<LedgerEvent> {
    const { received: cheque } = await this.deps.localstore.booksOf(peer);
    if (!cheque)
      throw new Refusal('not_found', `This node has no cheque from ${hex(peer)}. See /chequebook/cheque.`);
    return this.send({ type: 'CashCheque', issuer: this.signerOf(peer), cheque });
  }

  withdraw(amount: bigint): Promise<LedgerEvent> {
    const { ledgerRunner, nodeRunner, nodeKey, wallet } = this.deps;
    return this.spending.take('chequebook', async () => {
      await Promise.all([ledgerRunner.sync(), nodeRunner.sync()]);
      orThrow(checkAvailable((await fundsOf(this.deps, nodeKey.address)).available, amount));
      return this.send({
        type: 'WithdrawFromChequebook',
        issuer: nodeKey.address,
        to: wallet.address,
        amount,
      });
    });
  }

  private async open(deposit: bigint): Promise<void> {
    const { ledger, ledgerRunner, nodeKey, wallet } = this.deps;
    orThrow(checkVersion('--swap-enable', 2, ledger.rulesVersion));
    if (await hasChequebook(ledger, nodeKey.address)) return;
    await ledgerRunner
      .submit((draft) =>
        proposeAs(wallet, draft, { type: 'OpenChequebook', issuer: nodeKey.address, deposit }),
      )
      .catch((error) => {
        if (isRefusal(error, 'out_of_funds'))
          throw new Refusal(
            'out_of_funds',
            `This node has no chequebook, because the cluster's wallet cannot pay ${formatTokens(deposit)} tokens into it. Lower --swap-initial-deposit, or fill the wallet.`,
          );
        if (!isRefusal(error, 'chequebook_exists')) throw error;
      });
  }

  /** The allowance comes first, as in Bee. A cheque stands in this node's log before it leaves. */
  private async settleWith(member: Member): Promise<void> {
    const { localstore, nodeRunner, peers } = this.deps;
    const { overlay: peer } = member;
    const books = await localstore.booksOf(peer);
    const debt = Math.max(0, -balanceOf(books));
    if (debt === 0 && payoutOf(books.sent) <= (this.delivered.get(mapKey(peer)) ?? 0n)) return;
    const wanted = books.allowanceTaken + debt;
    const { allowance, received } = await peers.ask(peer, SWAP.refresh, {
      ...peers.signFor(peer, refreshContent(wanted)),
      wanted,
    });
    await nodeRunner.submit(async ({ space }) =>
      allowance > (await readBooks(space.source, peer)).allowanceTaken
        ? ({ type: 'AllowanceTaken', peer, total: allowance } as const)
        : null,
    );
    await this.spending.take('chequebook', () => this.issue(member));
    const { sent: cheque } = await localstore.booksOf(peer);
    if (cheque && cheque.cumulativePayout > received)
      await peers.ask(peer, SWAP.pay, { peer: localstore.overlay, cheque });
    this.delivered.set(mapKey(peer), payoutOf(cheque));
  }

  private async issue({ overlay: peer, signer: beneficiary }: Member): Promise<void> {
    const { ledger, nodeRunner, nodeKey } = this.deps;
    await nodeRunner.submit(async ({ space }) => {
      const books = await readBooks(space.source, peer);
      const amount = paymentDue(books, (await fundsOf(this.deps, nodeKey.address)).available);
      if (amount === 0n) return null;
      const terms = {
        chequebook: chequebookOf(nodeKey.address),
        beneficiary,
        cumulativePayout: payoutOf(books.sent) + amount,
      };
      return {
        type: 'ChequeIssued',
        peer,
        cheque: signCheque(chainIdOf(ledger.genesis), terms, nodeKey),
      } as const;
    });
  }

  private async send(command: Command): Promise<LedgerEvent> {
    const { ledgerRunner, nodeKey } = this.deps;
    return (await ledgerRunner.submit((draft) => proposeAs(nodeKey, draft, command))) as LedgerEvent;
  }

  /** A former member's cheques stay good. */
  private signerOf(peer: Buffer): Buffer {
    const member = this.deps.ledger.roster.all.find(({ overlay }) => overlay.equals(peer));
    if (member) return member.signer;
    throw new Refusal('not_found', `No member has the overlay ${hex(peer)}. See /peers.`);
  }

  private requireEnabled(): void {
    if (!this.deps.swap)
      throw new Refusal('swap_disabled', 'This node settles no debts. Start it with --swap-enable.');
  }
}
