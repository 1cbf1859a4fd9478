/** An element that the caller knows to exist, such as one of a parallel array. */
export function at<T>(items: ArrayLike<T>, index: number): T {
  const item = items[index];
  if (item === undefined) throw new RangeError(`No item ${index} among ${items.length}`);
  return item;
}

export function groupBy<T, Key>(items: Iterable<T>, keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>();
  for (const item of items) addTo(groups, keyOf(item), item);
  return groups;
}

export function addTo<Key, T>(groups: Map<Key, T[]>, key: Key, item: T): void {
  const group = groups.get(key);
  if (group) group.push(item);
  else groups.set(key, [item]);
}

export function* slices<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/**
 * Maps in order with up to `depth` calls under way. It ends, by failure too, only once no call is
 * still running, so the caller may clean up after it.
 */
export async function* mapAhead<In, Out>(
  inputs: AsyncIterable<In> | Iterable<In>,
  depth: number,
  map: (input: In) => Promise<Out>,
): AsyncGenerator<Out> {
  const running: Promise<Out>[] = [];
  try {
    for await (const input of inputs) {
      const call = map(input);
      call.catch(() => {}); // Reported when its turn comes.
      running.push(call);
      if (running.length >= depth) yield await at(running.splice(0, 1), 0);
    }
    while (running.length > 0) yield await at(running.splice(0, 1), 0);
  } finally {
    await Promise.allSettled(running);
  }
}

/** Asks for each item while the one before is in use. Leaving early does not wait for the one on its way. */
export async function* oneAhead<T>(items: AsyncGenerator<T>): AsyncGenerator<T> {
  try {
    for (let step = await items.next(); !step.done; ) {
      const next = items.next();
      next.catch(() => {}); // Reported when its turn comes.
      yield step.value;
      step = await next;
    }
  } finally {
    items.return(undefined).catch(() => {});
  }
}

/** Slices of bounded count and size. An item that is too large by itself gets a slice of its own. */
export function* slicesBySize<T>(
  items: Iterable<T>,
  countMax: number,
  sizeMax: number,
  sizeOf: (item: T) => number,
): Generator<T[]> {
  let [slice, size]: [T[], number] = [[], 0];
  for (const item of items) {
    const added = sizeOf(item);
    if (slice.length >= countMax || (slice.length > 0 && size + added > sizeMax)) {
      yield slice;
      [slice, size] = [[], 0];
    }
    slice.push(item);
    size += added;
  }
  if (slice.length > 0) yield slice;
}

/** The value under a key, made and stored if there is none. */
export function memoized<Key, T>(map: Map<Key, T>, key: Key, make: () => T): T {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as T;
}

/** The first of 0 to `count` that passes a test which all later ones pass too. */
export async function firstWhere(
  count: number,
  passes: (index: number) => Promise<boolean>,
): Promise<number> {
  let [low, high] = [0, count];
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (await passes(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Items as they become ready, with one read under way for each source. The caller ends the sources. */
export async function* interleave<T>(sources: readonly AsyncIterator<T>[]): AsyncGenerator<T> {
  const ready: { source: AsyncIterator<T>; result: Promise<IteratorResult<T>> }[] = [];
  let wake = (): void => {};
  const read = (source: AsyncIterator<T>): void => {
    const result = source.next();
    const settle = (): void => {
      ready.push({ source, result });
      wake();
    };
    result.then(settle, settle);
  };
  sources.forEach(read);
  try {
    for (let open = sources.length; open > 0; ) {
      if (ready.length === 0)
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      const { source, result } = ready.shift() as (typeof ready)[number];
      const { done, value } = await result;
      if (done) open--;
      else {
        yield value;
        read(source);
      }
    }
  } finally {
    for (const source of sources) source.return?.().catch(() => {});
  }
}

/** Runs the work that has one name one piece at a time. */
export class Turns {
  private readonly last = new Map<string, Promise<unknown>>();

  take<T>(name: string, work: () => Promise<T>): Promise<T> {
    const result = (this.last.get(name) ?? Promise.resolve()).then(work);
    const ended: Promise<unknown> = result
      .catch(() => {})
      .finally(() => this.last.get(name) === ended && this.last.delete(name));
    this.last.set(name, ended);
    return result;
  }
}
