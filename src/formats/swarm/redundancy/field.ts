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
