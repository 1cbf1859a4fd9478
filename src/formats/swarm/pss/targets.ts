import { tryParseHex } from '../../../base/bytes.ts';
import { quote, Refusal } from '../../../base/refusal.ts';

/** Bee's limit. Each byte makes the search for a nonce 256 times as long. */
export const TARGET_BYTES_MAX = 3;
export const TARGETS_MAX = 4096;

/** The beginnings that a chunk's address may have: distinct big-endian numbers, each `bytes` long. */
export type Targets = { bytes: number; prefixes: readonly number[] };

/** Takes hex prefixes of one length, with commas between them. */
export function parseTargets(text: string): Targets {
  const parts = text.split(',', TARGETS_MAX + 1);
  if (parts.length > TARGETS_MAX)
    throw new Refusal('malformed', `A message has at most ${TARGETS_MAX} targets. Give fewer, shorter ones.`);
  const prefixes = new Set<number>();
  let bytes = 0;
  for (const part of parts) {
    const target = tryParseHex(part);
    if (!target || target.length === 0 || target.length > TARGET_BYTES_MAX)
      throw new Refusal(
        'malformed',
        `Invalid target ${quote(part)}: give the first 2, 4 or 6 hexadecimal digits of an overlay address.`,
      );
    bytes ||= target.length;
    if (target.length !== bytes)
      throw new Refusal('malformed', `Invalid targets ${quote(text)}: give all of them the same length.`);
    prefixes.add(target.readUIntBE(0, bytes));
  }
  return { bytes, prefixes: [...prefixes] };
}

/** How many nonces it takes, on average, to meet one of the targets. */
export function expectedAttempts({ bytes, prefixes }: Targets): number {
  return 256 ** bytes / prefixes.length;
}
