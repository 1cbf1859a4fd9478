import { hex0x } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { type Command, transactionHash } from '../../events/commands.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { UINT256_MAX } from '../../formats/ethereum/amounts.ts';
import type { SkepNode } from '../../node/skep-node.ts';

// What Bee's routes that move tokens have in common.

export function parseAmount(text: string): bigint {
  if (/^\d{1,78}$/.test(text) && BigInt(text) > 0n && BigInt(text) <= UINT256_MAX) return BigInt(text);
  throw new Refusal(
    'invalid_amount',
    `Invalid amount ${quote(text)}: give a whole number of the token's smallest unit, from 1 to 2^256 − 1.`,
  );
}

export function hashOfApplied({ event }: { event: LedgerEvent }): string {
  return hex0x(transactionHash((event as LedgerEvent<'CommandApplied'>).cause));
}

/** Returns the transaction's hash. */
export async function sendAsWallet({ services }: SkepNode, command: Command): Promise<string> {
  return hashOfApplied(await services.messenger.ask(VALIDATOR.transact, { command }));
}
