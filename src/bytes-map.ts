type Entry<T> = { key: Buffer; value: T; next: Entry<T> | undefined };

const HASHED_TAIL_BYTES = 12;

/** Skep's keys end in a hash or a number, so their ends tell them apart. */
export function hashOfTail(key: Buffer): number {
  let hash = key[0] ?? 0;
  for (let index = Math.max(1, key.length - HASHED_TAIL_BYTES); index < key.length; index++)
    hash = Math.imul(hash ^ (key[index] as number), 0x01000193);
  return hash;
}

/** A map by bytes, for work that is done for each chunk. Making a string of each key costs three times as much. */
export class BytesMap<T> {
  /** In order of first insertion. */
  readonly entries: { readonly key: Buffer; value: T }[] = [];
  private readonly chains = new Map<number, Entry<T>>();

  get(key: Buffer): T | undefined {
    return find(this.chains.get(hashOfTail(key) >> 1), key)?.value;
  }

  /** True if the key is new. The map keeps the key, which must not change. */
  set(key: Buffer, value: T): boolean {
    const hash = hashOfTail(key) >> 1;
    const next = this.chains.get(hash);
    const found = find(next, key);
    if (found) {
      found.value = value;
      return false;
    }
    const entry = { key, value, next };
    this.chains.set(hash, entry);
    this.entries.push(entry);
    return true;
  }
}

function find<T>(first: Entry<T> | undefined, key: Buffer): Entry<T> | undefined {
  let entry = first;
  while (entry && !isSame(entry.key, key)) entry = entry.next;
  return entry;
}

/** For keys this short, a loop beats the call into `Buffer.equals`. */
export function isSame(one: Buffer, other: Buffer): boolean {
  if (one === other) return true;
  if (one.length !== other.length) return false;
  for (let index = 0; index < one.length; index++) if (one[index] !== other[index]) return false;
  return true;
}
