import { quote, Refusal } from '../../base/refusal.ts';

export const TOKEN_DECIMALS = 18;
export const UINT256_MAX = 2n ** 256n - 1n;

/** Tokens as people write them, such as 1.5, in the smallest unit. No float is involved. */
export function parseTokens(text: string): bigint {
  const [, whole, fraction = ''] = /^(\d{1,78}(?:_\d{3}){0,25})(?:\.(\d{1,18}))?$/.exec(text.trim()) ?? [];
  const amount =
    whole === undefined ? null : BigInt(whole.replaceAll('_', '') + fraction.padEnd(TOKEN_DECIMALS, '0'));
  if (amount !== null && amount <= UINT256_MAX) return amount;
  throw new Refusal(
    'malformed',
    `Invalid amount ${quote(text)}: give tokens such as 250 or 0.5, with a point and up to 18 decimals.`,
  );
}

/** True for an amount such as 1.000 or 2.500, which much of the world reads as thousands. */
export function mayGroupThousands(text: string): boolean {
  return /^[1-9]\d{0,2}\.\d\d0$/.test(text.trim());
}

export function formatTokens(amount: bigint): string {
  const digits = amount.toString().padStart(TOKEN_DECIMALS + 1, '0');
  return `${digits.slice(0, -TOKEN_DECIMALS)}.${digits.slice(-TOKEN_DECIMALS)}`.replace(/\.?0*$/, '');
}
