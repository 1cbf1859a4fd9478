import type { FastifyRequest } from 'fastify';
import { hex, parseHex } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import {
  balanceOf,
  PAYMENT_THRESHOLD,
  type PeerBooks,
  payoutOf,
  surplusOf,
} from '../../rules/localstore/settlements.ts';
import { param } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';

export type Books = PeerBooks & { peer: Buffer; faults: number };
type Settled = { received: bigint; sent: bigint };

const byCheque = ({ received, sent }: Books): Settled => ({
  received: payoutOf(received),
  sent: payoutOf(sent),
});
const byAllowance = (books: Books): Settled => ({
  received: BigInt(books.allowanceGiven),
  sent: BigInt(books.allowanceTaken),
});

/** As in Bee, a balance counts what the peer has paid ahead, and what it has consumed does not. */
const withSurplus = (books: Books): number => balanceOf(books) - surplusOf(books);

/** What a node and its peers owe and have paid one another. */
export const settlementRoutes: Routes = {
  'GET /balances': (node) => allBalances(node, withSurplus),
  'GET /balances/:peer': async (node, request) =>
    describeBalance(await booksParam(node, request), withSurplus),
  'GET /consumed': (node) => allBalances(node, balanceOf),
  'GET /consumed/:peer': async (node, request) => describeBalance(await booksParam(node, request), balanceOf),

  'GET /settlements': (node) => allSettlements(node, byCheque),
  'GET /settlements/:peer': async (node, request) => {
    const books = await booksParam(node, request);
    return describeSettled(books.peer, byCheque(books));
  },
  'GET /timesettlements': (node) => allSettlements(node, byAllowance),

  'GET /accounting': async ({ services }) => ({
    peerData: Object.fromEntries(
      (await services.localstore.peerBooks()).map((books) => [hex(books.peer), describeAccounting(books)]),
    ),
  }),
};

export async function booksParam(
  { services: { ledger, localstore } }: SkepNode,
  request: FastifyRequest,
): Promise<Books> {
  const peer = parseHex(param(request, 'peer'), 32, 'overlay address');
  if (!ledger.roster.all.some(({ overlay }) => overlay.equals(peer))) throw peerNotFound(peer);
  return { peer, ...(await localstore.booksOf(peer)) };
}

export function peerNotFound(overlay: Buffer): Refusal {
  return new Refusal('not_found', `Peer not found: no member has the overlay ${hex(overlay)}. See /peers.`);
}

async function allBalances({ services }: SkepNode, countedAs: (books: Books) => number): Promise<object> {
  return {
    balances: (await services.localstore.peerBooks()).map((books) => describeBalance(books, countedAs)),
  };
}

/** A positive balance is what the peer owes. `faults` counts its chunks that were refused. */
function describeBalance(books: Books, countedAs: (books: Books) => number): object {
  return { peer: hex(books.peer), balance: String(countedAs(books)), faults: books.faults };
}

async function allSettlements({ services }: SkepNode, settledBy: (books: Books) => Settled): Promise<object> {
  const all = (await services.localstore.peerBooks())
    .map((books) => ({ peer: books.peer, ...settledBy(books) }))
    .filter(({ received, sent }) => received + sent > 0n);
  const total = (side: keyof Settled): string =>
    String(all.reduce((sum, settled) => sum + settled[side], 0n));
  return {
    totalReceived: total('received'),
    totalSent: total('sent'),
    settlements: all.map((settled) => describeSettled(settled.peer, settled)),
  };
}

function describeSettled(peer: Buffer, { received, sent }: Settled): object {
  return { peer: hex(peer), received: String(received), sent: String(sent) };
}

/** No request reserves credit before it is served, so Bee's figures for that are zero. */
function describeAccounting(books: Books): object {
  const threshold = String(PAYMENT_THRESHOLD);
  return {
    balance: String(withSurplus(books)),
    consumedBalance: String(balanceOf(books)),
    thresholdReceived: threshold,
    thresholdGiven: threshold,
    currentThresholdReceived: threshold,
    currentThresholdGiven: threshold,
    surplusBalance: String(surplusOf(books)),
    reservedBalance: '0',
    shadowReservedBalance: '0',
    ghostBalance: '0',
  };
}
