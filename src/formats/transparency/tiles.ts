// The names of a log's tiles, as C2SP's tlog-tiles specifies them.

export const TILE_HEIGHT = 8;
const TILE_WIDTH = 2 ** TILE_HEIGHT;

/** `width` hashes of one level, or as many entries, from number `first` on. */
export type Tile = { level: number | 'entries'; first: number; width: number };

/** Takes what follows `tile/`. Null unless it is the one way to write a tile's name. */
export function parseTilePath(path: string): Tile | null {
  const [, level, index, partial] =
    /^(entries|[0-6])\/((?!x000)(?:x\d{3}\/){0,4}\d{3})(?:\.p\/([1-9]\d{0,2}))?$/.exec(path) ?? [];
  if (!level || !index || Number(partial) >= TILE_WIDTH) return null;
  return {
    level: level === 'entries' ? level : Number(level),
    first: Number(index.replace(/\D/g, '')) * TILE_WIDTH,
    width: partial ? Number(partial) : TILE_WIDTH,
  };
}

/** The least size of a tree that has this tile. */
export function sizeNeededFor({ level, first, width }: Tile): number {
  return (first + width) * (level === 'entries' ? 1 : TILE_WIDTH ** level);
}

export function entryBundleOf(entries: readonly Buffer[]): Buffer {
  return Buffer.concat(
    entries.flatMap((entry) => [Buffer.of(entry.length >> 8, entry.length & 0xff), entry]),
  );
}
