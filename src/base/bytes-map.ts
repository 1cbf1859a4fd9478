type Entry<T> = { key: Buffer; value: T; hash: number; next: Entry<T> | undefined };

const HASHED_TAIL_BYTES = 12;
const CHAINS_GROWTH = 8;

/** Skep's keys end in a hash or a number, so their ends tell them apart. */
export function hashOfTail(key: Buffer): number {
  let hash = key[0] ?? 0;
  for (let index = Math.max(1, key.length - HASHED_TAIL_BYTES); index < key.length; index++)
    hash = Math.imul(hash ^ (key[index] as number), 0x01000193);
  return hash;
}

/** The low bits choose a chain, so the high ones are folded in. V8 stores 31 bits without a box. */
function hashOf(key: Buffer): number {
  const hash = hashOfTail(key);
  return (hash ^ (hash >>> 15)) & 0x3fffffff;
}

/**
 * A map by bytes, for work that is done for each chunk. Making a string of each key costs three times as
 * much.
 */
export class BytesMap<T> {
  /** In order of first insertion. */
  readonly entries: { readonly key: Buffer; value: T }[] = [];
  /** Its length is a power of two. */
  private chains: (Entry<T> | undefined)[] = new Array(CHAINS_GROWTH).fill(undefined);

  get(key: Buffer): T | undefined {
    return this.entries.length === 0 ? undefined : this.find(key, hashOf(key))?.value;
  }

  /** True if the key is new. The map keeps the key, which must not change. */
  set(key: Buffer, value: T): boolean {
    const hash = hashOf(key);
    const found = this.find(key, hash);
    if (found) {
      found.value = value;
      return false;
    }
    if (this.entries.length === this.chains.length) {
      this.chains = new Array(this.chains.length * CHAINS_GROWTH).fill(undefined);
      for (const entry of this.entries) this.link(entry as Entry<T>);
    }
    const entry = { key, value, hash, next: undefined };
    this.link(entry);
    this.entries.push(entry);
    return true;
  }

  private link(entry: Entry<T>): void {
    const chain = entry.hash & (this.chains.length - 1);
    entry.next = this.chains[chain];
    this.chains[chain] = entry;
  }

  private find(key: Buffer, hash: number): Entry<T> | undefined {
    let entry = this.chains[hash & (this.chains.length - 1)];
    while (entry && !(entry.hash === hash && isSame(entry.key, key))) entry = entry.next;
    return entry;
  }
}

/** For keys this short, a loop beats the call into `Buffer.equals`. */
export function isSame(one: Buffer, other: Buffer): boolean {
  if (one === other) return true;
  if (one.length !== other.length) return false;
  for (let index = 0; index < one.length; index++) if (one[index] !== other[index]) return false;
  return true;
}
