import { at } from '../../base/collections.ts';

// A set of part numbers as a bitmap, so that all 10,000 fit one event.

export function packPartNumbers(numbers: readonly number[]): Buffer {
  const bitmap = Buffer.alloc(Math.ceil(Math.max(0, ...numbers) / 8));
  for (const number of numbers) {
    const place = (number - 1) >> 3;
    bitmap[place] = at(bitmap, place) | (1 << ((number - 1) & 7));
  }
  return bitmap;
}

export function hasPartNumber(bitmap: Buffer, number: number): boolean {
  return (((bitmap[(number - 1) >> 3] ?? 0) >> ((number - 1) & 7)) & 1) === 1;
}

/** In ascending order. */
export function unpackPartNumbers(bitmap: Buffer): number[] {
  const numbers: number[] = [];
  for (let number = 1; number <= 8 * bitmap.length; number++)
    if (hasPartNumber(bitmap, number)) numbers.push(number);
  return numbers;
}
