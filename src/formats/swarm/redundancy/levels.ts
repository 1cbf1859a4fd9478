import { at } from '../../../base/collections.ts';
import { Refusal } from '../../../base/refusal.ts';
import { wholeNumber } from '../../../base/text/units.ts';
import { ADDRESS_BYTES, BRANCHES, PAYLOAD_BYTES_MAX } from '../chunk.ts';

// Bee's levels of redundancy, and the shape that each gives a file's tree. No count is stored in a chunk:
// a parent's children and parities follow from its span.

/** None, medium, strong, insane and paranoid. */
export const REDUNDANCY_LEVELS = [0, 1, 2, 3, 4] as const;
export type RedundancyLevel = (typeof REDUNDANCY_LEVELS)[number];

export type TreeShape = {
  readonly level: RedundancyLevel;
  /** The length of a child's reference, which is 64 in an encrypted file. A parity's is always 32. */
  readonly referenceBytes: number;
  /** The children of a full parent, without its parities. */
  readonly branches: number;
  /** The number of parities for each number of children. */
  readonly parities: readonly number[];
};

/** Pairs of `children:parities` for each level. A pair holds from that many children up to the next pair. */
const PLAIN_STEPS = [
  '1:0',
  '1:2 2:3 6:4 15:5 29:6 47:7 69:8 95:9',
  '1:4 2:5 4:6 7:7 11:8 16:9 21:10 27:11 33:12 40:13 47:14 54:15 62:16 70:17 78:18 87:19 96:20 105:21',
  '1:5 2:6 3:7 4:8 6:9 9:10 11:11 14:12 17:13 20:14 23:15 27:16 30:17 34:18 38:19 42:20 46:21 51:22 55:23 ' +
    '60:24 64:25 69:26 74:27 78:28 83:29 88:30 93:31',
  '1:19 2:23 3:26 4:29 5:31 6:34 7:36 8:38 9:40 10:43 11:45 12:47 13:48 14:50 15:52 16:54 17:56 18:58 19:59 ' +
    '20:61 21:63 22:65 23:66 24:68 25:70 26:71 27:73 28:75 29:76 30:78 31:80 32:81 33:83 34:84 35:86 36:87 37:89',
];
const ENCRYPTED_STEPS = [
  '1:0',
  '1:3 3:4 7:5 14:6 23:7 34:8 47:9',
  '1:5 2:6 3:7 5:8 8:9 10:10 13:11 16:12 20:13 23:14 27:15 31:16 35:17 39:18 43:19 48:20 52:21',
  '1:6 2:8 3:9 4:10 5:11 7:12 8:13 10:14 11:15 13:16 15:17 17:18 19:19 21:20 23:21 25:22 27:23 30:24 32:25 ' +
    '34:26 37:27 39:28 41:29 44:30 46:31',
  '1:23 2:29 3:34 4:38 5:43 6:47 7:50 8:54 9:58 10:61 11:65 12:68 13:71 14:75 15:78 16:81 17:84 18:87',
];

function shapesFrom(stepsByLevel: string[], referenceBytes: number): TreeShape[] {
  return REDUNDANCY_LEVELS.map((level) => {
    const parities = new Array<number>(BRANCHES + 1).fill(0);
    for (const step of at(stepsByLevel, level).split(' ')) {
      const [children = 0, count = 0] = step.split(':').map(Number);
      parities.fill(count, children);
    }
    const room = PAYLOAD_BYTES_MAX - at(parities, BRANCHES) * ADDRESS_BYTES;
    return { level, referenceBytes, branches: Math.floor(room / referenceBytes), parities };
  });
}

const PLAIN_SHAPES = shapesFrom(PLAIN_STEPS, ADDRESS_BYTES);
const ENCRYPTED_SHAPES = shapesFrom(ENCRYPTED_STEPS, 2 * ADDRESS_BYTES);

export function isRedundancyLevel(value: unknown): value is RedundancyLevel {
  return REDUNDANCY_LEVELS.includes(value as RedundancyLevel);
}

export function parseRedundancyLevel(text: string): RedundancyLevel {
  return at(REDUNDANCY_LEVELS, wholeNumber(0, REDUNDANCY_LEVELS.length - 1)(text));
}

export function shapeOf(level: RedundancyLevel, isEncrypted = false): TreeShape {
  if (!isRedundancyLevel(level))
    throw new Refusal('malformed', `There is no redundancy level ${level}. Give one from 0 to 4.`);
  return at(isEncrypted ? ENCRYPTED_SHAPES : PLAIN_SHAPES, level);
}

/** The size of every child but the last, under a parent of this size. */
export function childSizeIn({ branches }: TreeShape, size: number): number {
  let childSize = PAYLOAD_BYTES_MAX;
  while (childSize * branches < size) childSize *= branches;
  return childSize;
}

export function childCountIn(shape: TreeShape, size: number): number {
  return Math.ceil(size / childSizeIn(shape, size));
}

/** The length of the payload of a chunk that spans this size, without padding. */
export function payloadBytesIn(shape: TreeShape, size: number): number {
  if (size <= PAYLOAD_BYTES_MAX) return size;
  const children = childCountIn(shape, size);
  return children * shape.referenceBytes + at(shape.parities, children) * ADDRESS_BYTES;
}

/** How many chunks of each kind a file of this size has, before repeats are dropped. */
export function countsIn(
  shape: TreeShape,
  size: number,
): { leaves: number; parents: number; parities: number } {
  const { branches } = shape;
  const counts = { leaves: Math.max(1, Math.ceil(size / PAYLOAD_BYTES_MAX)), parents: 0, parities: 0 };
  for (let width = counts.leaves; width > 1; width = Math.ceil(width / branches)) {
    const [full, rest] = [Math.floor(width / branches), width % branches];
    // A lone last child gets neither a parent nor parities of its own.
    counts.parents += full + (rest > 1 ? 1 : 0);
    counts.parities += full * at(shape.parities, branches) + (rest > 1 ? at(shape.parities, rest) : 0);
  }
  return counts;
}
