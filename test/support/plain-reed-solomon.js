import { spanBytes } from './data.js';

// Bee's code straight from its definition, with a matrix that is really inverted, as the oracle for Skep's.

function multiply(one, other) {
  let product = 0;
  for (let bit = 7; bit >= 0; bit--)
    product = (product << 1) ^ (product & 0x80 ? 0x11d : 0) ^ ((other >> bit) & 1 ? one : 0);
  return product;
}

const upTo = (length) => Array.from({ length }, (_, index) => index);
const PRODUCTS = upTo(256).map((one) => Uint8Array.from(upTo(256), (other) => multiply(one, other)));

function addScaled(sum, row, factor) {
  for (let index = 0; index < row.length; index++) sum[index] ^= PRODUCTS[factor][row[index]];
  return sum;
}

const times = (weights, rows) =>
  rows.reduce((sum, row, index) => addScaled(sum, row, weights[index]), Buffer.alloc(rows[0].length));

function inverse(square) {
  const size = square.length;
  const rows = square.map((row, index) => [...row, ...upTo(size).map((column) => Number(column === index))]);
  for (const pivot of upTo(size)) {
    const scale = PRODUCTS[PRODUCTS[rows[pivot][pivot]].indexOf(1)];
    rows[pivot] = rows[pivot].map((element) => scale[element]);
    for (const row of rows) if (row !== rows[pivot]) addScaled(row, rows[pivot], row[pivot]);
  }
  return rows.map((row) => row.slice(size));
}

/** Each parity as its 4,104 bytes. */
export function plainParities(bodies, count) {
  const vandermonde = upTo(bodies.length + count).map((point) => {
    const powers = [1];
    while (powers.length < bodies.length) powers.push(multiply(powers.at(-1), point));
    return powers;
  });
  const top = inverse(vandermonde.slice(0, bodies.length));
  const shards = bodies.map(({ span, payload }) => Buffer.concat([spanBytes(span), payload], 4104));
  return vandermonde.slice(bodies.length).map((row) => times(times(row, top), shards));
}
