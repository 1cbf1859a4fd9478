import { hex0x, tryParseHex, word } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import type { AccountProof } from './state-proof.ts';

// Values as Ethereum's JSON-RPC writes them.

function invalid(what: string, value: unknown, wanted: string): Refusal {
  const shown = typeof value === 'string' ? ` ${quote(value)}` : '';
  return new Refusal('malformed', `Invalid ${what}${shown}: give ${wanted}.`);
}

export function quantity(value: bigint | number): string {
  return `0x${value.toString(16)}`;
}

export function readQuantity(value: unknown, what: string): bigint {
  if (typeof value === 'string' && /^0x[0-9a-f]{1,64}$/i.test(value)) return BigInt(value);
  throw invalid(what, value, 'a number in 0x-hex');
}

export function readData(value: unknown, what: string, length?: number): Buffer {
  const bytes = typeof value === 'string' ? tryParseHex(value) : null;
  if (bytes && bytes.length === (length ?? bytes.length)) return bytes;
  throw invalid(what, value, `${length ?? 'whole'} bytes in hex`);
}

/** Tools write a storage slot as a number or as 32 bytes. */
export function readSlot(value: unknown): Buffer {
  return word(
    readQuantity(
      typeof value === 'string' && /^[0-9a-f]{64}$/i.test(value) ? `0x${value}` : value,
      'storage slot',
    ),
  );
}

export function readList(value: unknown, what: string, lengthMax: number): unknown[] {
  if (Array.isArray(value) && value.length <= lengthMax) return value;
  throw invalid(what, value, `a list of at most ${lengthMax} items`);
}

export function readObject(value: unknown, what: string): Record<string, unknown> {
  if (typeof value === 'object' && value !== null && !Array.isArray(value))
    return value as Record<string, unknown>;
  throw invalid(what, value, 'an object');
}

export const PROOF_SLOTS_MAX = 256;

export function proofToJson({
  address,
  nonce,
  balance,
  storageHash,
  codeHash,
  accountProof,
  storageProof,
}: AccountProof): object {
  return {
    address: hex0x(address),
    nonce: quantity(nonce),
    balance: quantity(balance),
    storageHash: hex0x(storageHash),
    codeHash: hex0x(codeHash),
    accountProof: accountProof.map(hex0x),
    storageProof: storageProof.map(({ key, value, proof }) => ({
      key: hex0x(key),
      value: quantity(value),
      proof: proof.map(hex0x),
    })),
  };
}

export function readProof(value: unknown): AccountProof {
  const json = readObject(value, 'proof');
  const nodesOf = (nodes: unknown, what: string): Buffer[] =>
    readList(nodes, what, 65).map((node) => readData(node, `node in ${what}`));
  return {
    address: readData(json.address, 'address', 20),
    nonce: readQuantity(json.nonce, 'nonce'),
    balance: readQuantity(json.balance, 'balance'),
    storageHash: readData(json.storageHash, 'storageHash', 32),
    codeHash: readData(json.codeHash, 'codeHash', 32),
    accountProof: nodesOf(json.accountProof, 'accountProof'),
    storageProof: readList(json.storageProof, 'storageProof', PROOF_SLOTS_MAX).map((item) => {
      const { key, value: held, proof } = readObject(item, 'item of storageProof');
      return {
        key: readSlot(key),
        value: readQuantity(held, 'storage value'),
        proof: nodesOf(proof, 'storage proof'),
      };
    }),
  };
}
