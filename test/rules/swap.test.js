import { verifyTypedData } from 'ethers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CONTRACTS, chainIdOf } from '../../src/formats/ethereum/contracts.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { chequebookOf, chequeDigest, signCheque } from '../../src/formats/swarm/incentives/cheque.ts';
import {
  allowanceAt,
  balanceOf,
  EXCHANGE_RATE,
  NO_SETTLEMENT,
  PAYMENT_THRESHOLD,
  paymentDue,
  payoutOf,
  settle,
  surplusOf,
} from '../../src/rules/localstore/settlements.ts';
import { hex, hex0x, publicVectors, seededBytes, unhex } from '../support/data.js';
import { keyNamed, ledgerWorld, wallet } from '../support/ledger-world.js';

const vectors = publicVectors('bee-cheque.json');
const genesis = seededBytes(32, 'genesis');
const chequeOf = (issuer, beneficiary, cumulativePayout, chainId = chainIdOf(genesis)) =>
  signCheque(
    chainId,
    { chequebook: chequebookOf(issuer.address), beneficiary: beneficiary.address, cumulativePayout },
    issuer,
  );

test.runIf(vectors)("a cheque has Bee's digest and signature", () => {
  const issuer = new SigningKey(unhex(vectors.privateKey));
  const found = vectors.cases.map(({ chainId, chequebook, beneficiary, cumulativePayout }) => {
    const terms = {
      chequebook: unhex(chequebook),
      beneficiary: unhex(beneficiary),
      cumulativePayout: BigInt(cumulativePayout),
    };
    return [
      hex(chequeDigest(BigInt(chainId), terms)),
      hex(signCheque(BigInt(chainId), terms, issuer).signature),
    ];
  });
  expect(found).toEqual(vectors.cases.map(({ digest, signature }) => [digest, signature]));
});

test("ethers recovers a cheque's signer", () => {
  const issuer = keyNamed('issuer');
  const { chequebook, beneficiary, cumulativePayout, signature } = chequeOf(issuer, wallet, 2n ** 200n);
  const Cheque = [
    { name: 'chequebook', type: 'address' },
    { name: 'beneficiary', type: 'address' },
    { name: 'cumulativePayout', type: 'uint256' },
  ];
  const signer = verifyTypedData(
    { name: 'Chequebook', version: '1.0', chainId: chainIdOf(genesis) },
    { Cheque },
    { chequebook: hex0x(chequebook), beneficiary: hex0x(beneficiary), cumulativePayout },
    hex0x(signature),
  );
  expect(signer.toLowerCase()).toBe(hex0x(issuer.address));
});

test('a cheque pays what it adds, and a bad one is refused by name and moves nothing', async () => {
  const { members, send, balanceOf: tokensOf } = await ledgerWorld();
  const [issuer, payee, other] = members;
  const open = { type: 'OpenChequebook', issuer: issuer.address, deposit: 100n };
  const cash = (cheque, sender = payee) =>
    send(sender, { type: 'CashCheque', issuer: issuer.address, cheque });
  const balances = () => Promise.all([issuer, payee].map(({ address }) => tokensOf(chequebookOf(address))));
  expect(await send(other, open)).toBe('not_permitted');
  await send(wallet, open);
  await cash(chequeOf(issuer, payee, 30n));
  expect([
    await send(wallet, open),
    await cash(chequeOf(issuer, payee, 30n)),
    await cash(chequeOf(issuer, payee, 29n)),
    await cash(chequeOf(issuer, payee, 101n)),
    await cash(chequeOf(issuer, payee, 40n), other),
    await cash({ ...chequeOf(issuer, payee, 40n), cumulativePayout: 41n }),
    await cash(chequeOf(issuer, payee, 40n, 1n)),
    await cash(chequeOf(other, payee, 40n)),
  ]).toEqual([
    'chequebook_exists',
    'cheque_replayed',
    'cheque_replayed',
    'cheque_not_covered',
    'cheque_misdirected',
    'bad_signature',
    'bad_signature',
    'bad_signature',
  ]);
  expect(await balances()).toEqual([70n, 30n]);
  await cash(chequeOf(issuer, payee, 100n));
  expect(await balances()).toEqual([0n, 100n]);
});

test('only its issuer empties a chequebook, until that member has gone', async () => {
  const { members, send, balanceOf: tokensOf } = await ledgerWorld();
  const [issuer, other] = members;
  await send(wallet, { type: 'OpenChequebook', issuer: issuer.address, deposit: 100n });
  const take = (sender, amount, to = other.address) =>
    send(sender, { type: 'WithdrawFromChequebook', issuer: issuer.address, to, amount });
  expect([
    await take(wallet, 1n),
    await take(issuer, 101n),
    await take(issuer, 1n, CONTRACTS.postage),
  ]).toEqual(['not_permitted', 'out_of_funds', 'receiver_refused']);
  await take(issuer, 40n);
  await send(wallet, { type: 'Remove', overlay: issuer.overlay });
  await take(wallet, 60n);
  expect(await tokensOf(other.address)).toBe(100n);
});

test("the addresses of version 2's contracts take plain transfers only before the upgrade", async () => {
  const { members, send } = await ledgerWorld({ rulesVersion: 1 });
  const transfer = { type: 'Transfer', token: 'token', to: CONTRACTS.staking, amount: 1n };
  expect(await send(wallet, transfer)).toMatchObject([{ type: 'Transferred' }]);
  expect(await send(wallet, { type: 'OpenChequebook', issuer: members[0].address, deposit: 0n })).toBe(
    'upgrade_needed',
  );
  await send(wallet, { type: 'Upgrade', rulesVersion: 2 });
  expect([
    await send(wallet, transfer),
    await send(wallet, { ...transfer, type: 'TransferAndCall', data: Buffer.alloc(0) }),
  ]).toEqual(['receiver_refused', 'receiver_refused']);
});

test('both sides of any run of downloads and settlements agree, and no settlement counts twice', () => {
  const [debtor, creditor] = ['debtor', 'creditor'].map(keyNamed);
  const memberOf = ({ address }) => ({ signer: address, overlay: Buffer.concat([address], 32) });
  const steps = fc.array(fc.record({ price: fc.nat(60_000_000), afterMs: fc.nat(4000) }), { maxLength: 6 });
  fc.assert(
    fc.property(steps, (downloads) => {
      const [owing, owed] = [debtor, creditor].map((key) => ({
        key,
        books: { ...NO_SETTLEMENT, earned: 0, spent: 0 },
      }));
      let time = 0;
      function record(side, event) {
        const context = {
          genesis,
          time,
          self: memberOf(side.key),
          peer: memberOf(side === owing ? creditor : debtor),
        };
        side.books = { ...side.books, ...settle(context, side.books, event) };
        expect(settle(context, side.books, event).reason).toMatch(/^(cheque_replayed|rule_broken)$/);
      }
      for (const { price, afterMs } of downloads) {
        time += afterMs;
        owing.books.spent += price;
        owed.books.earned += price;
        const total = owed.books.allowanceGiven + allowanceAt(owed.books, time);
        expect(total).toBeLessThanOrEqual(time * 4500);
        if (total > owed.books.allowanceGiven) {
          record(owed, { type: 'AllowanceGiven', total });
          record(owing, { type: 'AllowanceTaken', total });
        }
        const amount = paymentDue(owing.books, 10n ** 30n);
        if (amount > 0n) {
          const cheque = chequeOf(debtor, creditor, payoutOf(owing.books.sent) + amount);
          record(owing, { type: 'ChequeIssued', cheque });
          record(owed, { type: 'ChequeReceived', cheque });
        }
        expect(balanceOf(owed.books) + balanceOf(owing.books)).toBe(0);
        expect(balanceOf(owed.books)).toBeGreaterThanOrEqual(0);
        expect(balanceOf(owed.books)).toBeLessThan(PAYMENT_THRESHOLD);
      }
    }),
    { numRuns: 40 },
  );
});

test('a debt is paid from the threshold on, as far as the funds go', () => {
  const owing = (spent) => ({ ...NO_SETTLEMENT, earned: 0, spent });
  expect([
    paymentDue(owing(PAYMENT_THRESHOLD - 1), 10n ** 30n),
    paymentDue(owing(PAYMENT_THRESHOLD), 10n ** 30n),
    paymentDue(owing(PAYMENT_THRESHOLD), 3n * EXCHANGE_RATE - 1n),
  ]).toEqual([0n, BigInt(PAYMENT_THRESHOLD) * EXCHANGE_RATE, 2n * EXCHANGE_RATE]);
});

test('a cheque for more than this node has counted is a surplus, and is not paid back', () => {
  const received = chequeOf(keyNamed('debtor'), wallet, 50_000_000n * EXCHANGE_RATE);
  const [overpaid, later] = [0, 60_000_000].map((earned) => ({
    ...NO_SETTLEMENT,
    received,
    earned,
    spent: 0,
  }));
  expect([surplusOf(overpaid), paymentDue(overpaid, 10n ** 30n), balanceOf(later)]).toEqual([
    50_000_000,
    0n,
    10_000_000,
  ]);
});
