import { hex, hex0x, parseHex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { chequebooksOf, fundsOf } from '../../cluster/chequebook.ts';
import { SWAP } from '../../cluster/protocol/incentives.ts';
import { transactionHash } from '../../events/commands.ts';
import { CHEQUEBOOK_SLOTS } from '../../formats/ethereum/contracts.ts';
import { type Cheque, type ChequeTerms, chequebookOf } from '../../formats/swarm/incentives/cheque.ts';
import type { Services } from '../../node/services.ts';
import { coverOf, hasChequebook } from '../../rules/ledger/incentives/chequebooks.ts';
import type { Member } from '../../rules/ledger/state.ts';
import { param, requiredQuery } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { type Books, booksParam } from './settlement-routes.ts';
import { hashOfApplied, parseAmount, sendAsWallet } from './transactions.ts';

/** This node's chequebook, which is filled from the cluster's wallet and emptied into it. */
export const chequebookRoutes: Routes = {
  'GET /chequebook/address': ({ services }) => ({
    chequebookAddress: hex(chequebookOf(services.nodeKey.address)),
  }),

  'GET /chequebook/balance': async (node) => {
    await node.freshenLedger();
    const { total, available } = await fundsOf(node.services, node.services.nodeKey.address);
    return { totalBalance: String(total), availableBalance: String(available) };
  },

  'GET /skep/chequebooks': async (node) => {
    await node.freshenLedger();
    return { chequebooks: await chequebooksOf(node.services.ledger) };
  },

  'POST /chequebook/deposit': async (node, request) => {
    const amount = requiredQuery(request, 'amount', parseAmount);
    const { ledger, nodeKey } = node.services;
    await node.freshenLedger();
    if (!(await hasChequebook(ledger, nodeKey.address)))
      throw new Refusal(
        'swap_disabled',
        'This node has no chequebook. It opens one once it runs with --swap-enable, under version 2 of the rules, and the wallet can pay --swap-initial-deposit.',
      );
    const to = chequebookOf(nodeKey.address);
    return { transactionHash: await sendAsWallet(node, { type: 'Transfer', token: 'token', to, amount }) };
  },

  'POST /chequebook/withdraw': async ({ services }, request) => {
    const amount = requiredQuery(request, 'amount', parseAmount);
    return { transactionHash: hashOfApplied(await services.messenger.ask(SWAP.withdraw, { amount })) };
  },

  'GET /chequebook/cheque': async ({ services }) => ({
    lastcheques: (await services.localstore.peerBooks())
      .filter(({ sent, received }) => sent ?? received)
      .map(lastChequesOf),
  }),

  'GET /chequebook/cheque/:peer': async (node, request) => lastChequesOf(await booksParam(node, request)),

  'GET /chequebook/cashout/:peer': async (node, request) => {
    const { peer, received } = await booksParam(node, request);
    if (!received)
      throw new Refusal('not_found', `This node has no cheque from ${hex(peer)}. See /chequebook/cheque.`);
    await node.freshenLedger();
    return cashoutOf(node.services, peer, received);
  },

  'POST /chequebook/cashout/:peer': async (node, request, reply) => {
    const { peer } = await booksParam(node, request);
    const applied = await node.services.messenger.ask(SWAP.cashOut, { peer });
    return reply.code(201).send({ transactionHash: hashOfApplied(applied) });
  },

  'POST /wallet/withdraw/:coin': async (node, request) => {
    const coin = param(request, 'coin');
    if (coin.toLowerCase() !== 'bzz')
      throw new Refusal(
        'malformed',
        `The wallet holds no ${quote(coin)}: the ledger has no native currency. Withdraw "bzz".`,
      );
    const amount = requiredQuery(request, 'amount', parseAmount);
    const to = requiredQuery(request, 'address', (text) => parseHex(text, 20, 'address'));
    return { transactionHash: await sendAsWallet(node, { type: 'Transfer', token: 'token', to, amount }) };
  },
};

function lastChequesOf({ peer, received, sent }: Books): object {
  return {
    peer: hex(peer),
    lastreceived: received && describeCheque(received),
    lastsent: sent && describeCheque(sent),
  };
}

function describeCheque({ beneficiary, chequebook, cumulativePayout }: ChequeTerms): object {
  return { beneficiary: hex(beneficiary), chequebook: hex(chequebook), payout: String(cumulativePayout) };
}

/** A node that began from a synced state may lack the transaction, and then gives only the amounts. */
async function cashoutOf({ ledger }: Services, peer: Buffer, received: Cheque): Promise<object> {
  const { signer: issuer } = ledger.roster.all.find(({ overlay }) => overlay.equals(peer)) as Member;
  const { beneficiary, cumulativePayout } = received;
  const { paidOut } = await coverOf(ledger, issuer, beneficiary);
  const index = Number(await ledger.read('chequebooks', CHEQUEBOOK_SLOTS.cashedAt(issuer, beneficiary)));
  const last = (paidOut > 0n ? await collect(ledger.chain.transactions(index, index)) : [])
    .flatMap(({ cause, effects }) =>
      effects.flatMap((effect) => (effect.type === 'ChequeCashed' ? { cause, ...effect } : [])),
    )
    .findLast((cashed) => cashed.issuer.equals(issuer) && cashed.beneficiary.equals(beneficiary));
  return {
    peer: hex(peer),
    uncashedAmount: String(cumulativePayout > paidOut ? cumulativePayout - paidOut : 0n),
    lastCashedCheque: paidOut > 0n ? describeCheque({ ...received, cumulativePayout: paidOut }) : null,
    transactionHash: last ? hex0x(transactionHash(last.cause)) : null,
    result: last
      ? { recipient: hex(chequebookOf(beneficiary)), lastPayout: String(last.amount), bounced: false }
      : null,
  };
}
