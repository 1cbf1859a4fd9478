import { at } from '../../../base/collections.ts';

// GF(2^8) with the polynomial 0x11D. Adding is XOR, and multiplying adds logarithms to the base 2.

const POLYNOMIAL = 0x11d;
const UNITS = 255;

const POWERS = new Uint8Array(UNITS);
const LOGARITHMS = new Uint8Array(UNITS + 1);
for (let exponent = 0, power = 1; exponent < UNITS; exponent++, power = doubled(power)) {
  POWERS[exponent] = power;
  LOGARITHMS[power] = exponent;
}

export function doubled(element: number): number {
  return (element << 1) ^ (element & 0x80 ? POLYNOMIAL : 0);
}

/**
 * A row of weights for each wanted point. Applied to a polynomial's values at the known points, a row gives
 * its value at the wanted one, by Lagrange's formula. No point may be named twice.
 */
export function interpolationWeights(known: readonly number[], wanted: readonly number[]): Buffer {
  const logOfDistance = (one: number, other: number): number => LOGARITHMS[one ^ other] as number;
  const logOfDistances = (point: number): number =>
    known.reduce((sum, other) => (other === point ? sum : sum + logOfDistance(point, other)), 0) % UNITS;
  const divisors = known.map(logOfDistances);
  const weights = Buffer.alloc(wanted.length * known.length);
  for (const [row, target] of wanted.entries()) {
    const dividend = logOfDistances(target) + 2 * UNITS;
    for (const [column, point] of known.entries()) {
      const exponent = dividend - logOfDistance(target, point) - (divisors[column] as number);
      weights[row * known.length + column] = POWERS[exponent % UNITS] as number;
    }
  }
  return weights;
}

/**
 * Gauss-Jordan elimination, in place. Each row is an equation, and its first columns are the unknowns. If this
 * returns true, row i has a 1 for unknown i and zeros for the other unknowns.
 */
export function eliminate(rows: Uint8Array[], unknowns: number): boolean {
  for (let column = 0; column < unknowns; column++) {
    const found = rows.findIndex((row, index) => index >= column && row[column] !== 0);
    if (found < 0) return false;
    const pivot = new Uint8Array(at(rows, found).length);
    addMultiple(pivot, at(rows, found), UNITS - at(LOGARITHMS, at(at(rows, found), column)));
    [rows[found], rows[column]] = [at(rows, column), pivot];
    for (const row of rows) {
      if (row !== pivot && row[column] !== 0) addMultiple(row, pivot, at(LOGARITHMS, at(row, column)));
    }
  }
  return true;
}

function addMultiple(sum: Uint8Array, row: Uint8Array, logOfFactor: number): void {
  for (let index = 0; index < row.length; index++) {
    const element = row[index] as number;
    if (element === 0) continue;
    const product = POWERS[((LOGARITHMS[element] as number) + logOfFactor) % UNITS] as number;
    sum[index] = (sum[index] as number) ^ product;
  }
}
