import { closeSync, openSync, readdirSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { replicaAddresses } from '../../dist/formats/swarm/redundancy/replicas.js';
import { hex, plainAddress, unhex } from './data.js';

const SLOT = 4096;

export const atLevel = (level) => ({ 'swarm-redundancy-level': String(level) });
export const replicasOf = (reference, level) => replicaAddresses(unhex(reference), level).map(hex);

export async function payloadOf(node, address) {
  return (await node.succeed(`/chunks/${address}`)).body.subarray(8);
}

/** The addresses that a plain parent lists: its children, and then its parities. */
export async function listedIn(node, address) {
  return hex(await payloadOf(node, address)).match(/.{64}/g);
}

export async function copyOf(node, root) {
  const { body } = await node.succeed(`/chunks/${root}`);
  return hex(plainAddress(body.readBigUInt64LE(0) ^ (1n << 62n), body.subarray(8)));
}

/**
 * Flips a bit in a slot that begins with this payload. A root's copy has the same payload and is stored just
 * before it, so `fromEnd` is 0 for the root and 1 for the copy.
 */
export function flipBit({ dataDir }, payload, fromEnd = 0) {
  const folder = join(dataDir, 'chunks');
  const path = join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.slots')),
  );
  const bytes = readFileSync(path);
  const starts = [];
  for (let start = 0; start < bytes.length; start += SLOT)
    if (bytes.subarray(start, start + payload.length).equals(payload)) starts.unshift(start);
  if (starts[fromEnd] === undefined) throw new Error('No slot has that payload');
  const file = openSync(path, 'r+');
  writeSync(file, Buffer.of(payload[0] ^ 1), 0, 1, starts[fromEnd]);
  closeSync(file);
}

/** Reads all the payloads first, since a read would mend what is damaged already. */
export async function damage(node, addresses) {
  const payloads = await Promise.all(addresses.map((address) => payloadOf(node, address)));
  for (const payload of payloads) flipBit(node, payload);
}
