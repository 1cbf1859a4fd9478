import { hashOfTail } from '../base/bytes-map.ts';

const WORDS = 2 ** 22;

/** At this many, a filter of 16 MiB lets one absent key in five through. A store has two for each chunk. */
export const FILTER_KEYS_MAX = 8 * WORDS;

/** A Bloom filter: it may take an absent key for a present one, but never the other way round. */
export class KeyFilter {
  private readonly words = new Int32Array(WORDS);

  add(keys: readonly Buffer[]): void {
    for (const hash of keys.map(hashOfTail))
      this.words[hash & (WORDS - 1)] = this.wordOf(hash) | bitsOf(hash);
  }

  /** The words miss the processor's cache, and in a loop of their own those waits overlap. */
  mayHave(keys: readonly Buffer[]): boolean[] {
    return keys.map(hashOfTail).map((hash) => (~this.wordOf(hash) & bitsOf(hash)) === 0);
  }

  private wordOf(hash: number): number {
    return this.words[hash & (WORDS - 1)] as number;
  }
}

/** A key's four bits share a word, so it costs one memory access. */
function bitsOf(hash: number): number {
  const mixed = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
  return (1 << (mixed >>> 27)) | (1 << (mixed >>> 22)) | (1 << (mixed >>> 17)) | (1 << (mixed >>> 12));
}
