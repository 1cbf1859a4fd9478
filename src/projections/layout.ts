import { encode, uint } from '../codec/codec.ts';
import type { RowChange } from '../storage/key-value.ts';
import { keyOf, registerSpaces } from '../storage/keys.ts';

const SPACES = registerSpaces({ meta: 0x00 });

export const LAYOUT_KEY = keyOf(SPACES.meta, Buffer.from('layout'));

/**
 * The layout's version is that of the rules in force. It changes in one write with the upgrade, so that
 * an older Skep never goes on from projections that have passed an entry which it cannot read.
 */
export function layoutRow(rulesVersion: number): RowChange {
  return { key: LAYOUT_KEY, value: encode(uint, rulesVersion) };
}
