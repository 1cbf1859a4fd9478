import { keccak256, word } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import {
  account,
  blob,
  decode,
  encode,
  type Fields,
  hash32,
  type Struct,
  uint,
  uint64,
  uint256,
} from '../codec/codec.ts';
import { list, struct } from '../codec/composite.ts';
import { callData } from './commands.ts';

/** A legacy, EIP-2930 or EIP-1559 transaction. Gas is free, so its gas fields are only carried along. */
export type EthereumTransaction = {
  type: 0 | 1 | 2;
  /** Null in a legacy transaction without EIP-155. */
  chainId: bigint | null;
  nonce: number;
  gas: bigint;
  gasPrice: bigint;
  priorityFee: bigint;
  /** Empty to deploy a contract. */
  to: Buffer;
  value: bigint;
  data: Buffer;
  accessList: { address: Buffer; storageKeys: Buffer[] }[];
  v: bigint;
  digest: Buffer;
  /** `r | s | v`, with `v` as 27 or 28 if it is valid. */
  signature: Buffer;
};

const call = { gas: uint64, to: blob(20), value: uint256, data: callData };
const accessList = list(struct({ address: account, storageKeys: list(hash32, 256) }), 256);
const signatureFields = { v: uint256, r: uint256, s: uint256 };

function form<F extends Fields>(fields: F) {
  return { unsigned: struct(fields), signed: struct({ ...fields, ...signatureFields }) };
}

const LEGACY = form({ nonce: uint, gasPrice: uint256, ...call });
const WITH_ACCESS_LIST = form({ chainId: uint256, nonce: uint, gasPrice: uint256, ...call, accessList });
const WITH_FEES = form({
  chainId: uint256,
  nonce: uint,
  priorityFee: uint256,
  gasPrice: uint256,
  ...call,
  accessList,
});

export function parseTransaction(raw: Buffer): EthereumTransaction {
  const type = raw[0] ?? 0xc0;
  if (type >= 0xc0) {
    const fields = decode(LEGACY.signed, raw, 'transaction');
    const chainId = fields.v >= 35n ? (fields.v - 35n) / 2n : null;
    const digest = keccak256(encode(LEGACY.signed, { ...fields, v: chainId ?? 0n, r: 0n, s: 0n }));
    return {
      ...fields,
      type: 0,
      chainId,
      priorityFee: 0n,
      accessList: [],
      digest,
      signature: signatureOf(fields, (fields.v + 1n) % 2n),
    };
  }
  if (type !== 1 && type !== 2) {
    throw new Refusal('not_built', `Transactions of type ${type} are not supported. Send type 0, 1 or 2.`);
  }
  const { unsigned, signed } = (type === 1 ? WITH_ACCESS_LIST : WITH_FEES) as typeof WITH_ACCESS_LIST;
  const fields = decode(signed, raw.subarray(1), 'transaction');
  const digest = keccak256(raw.subarray(0, 1), encode(unsigned, fields));
  return { priorityFee: 0n, ...fields, type, digest, signature: signatureOf(fields, fields.v) };
}

function signatureOf({ r, s }: Struct<typeof signatureFields>, parity: bigint): Buffer {
  return Buffer.concat([word(r), word(s), Buffer.of(parity <= 1n ? 27 + Number(parity) : 0)]);
}
