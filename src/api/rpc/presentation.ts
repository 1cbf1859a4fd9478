import { EMPTY, hex0x, keccak256, toBigInt, ZERO_HASH } from '../../base/bytes.ts';
import { encode } from '../../codec/codec.ts';
import { signedCommand } from '../../events/commands.ts';
import { parseTransaction } from '../../events/ethereum-transaction.ts';
import { CONTRACTS } from '../../formats/ethereum/contracts.ts';
import { quantity } from '../../formats/ethereum/ethereum-json.ts';
import type { Block, Transaction } from '../../projections/ledger/rows.ts';
import { ethereumLogsOf } from '../../rules/ledger/contract-logs.ts';
import { logsBloomOf } from './logs-bloom.ts';

// Ledger entries and commands in the shapes that Ethereum tools expect. Gas is free, so none is used.

export const GAS_ESTIMATE = 100_000;
const GAS_LIMIT = 30_000_000;
const NO_UNCLES = hex0x(keccak256(Buffer.of(0xc0)));

export type LogJson = { address: string; topics: string[] } & Record<string, unknown>;

function timestampOf({ time }: Block): string {
  return quantity(Math.floor(time / 1000));
}

/**
 * As in Ethereum, the bytes of the header and of the signed transactions. Effects stand for receipts, and do
 * not count.
 */
function sizeOf({ header }: Block, transactions: Transaction[]): number {
  return transactions.reduce(
    (sum, { cause }) => sum + (cause.type === 'Ethereum' ? cause.raw : encode(signedCommand, cause)).length,
    header.length,
  );
}

function placeOf({ position }: Transaction, block: Block): object {
  return {
    blockHash: hex0x(block.hash),
    blockNumber: quantity(block.index),
    transactionIndex: quantity(position),
  };
}

export function blockJson(block: Block, transactions: Transaction[], inFull: boolean): object {
  return {
    number: quantity(block.index),
    hash: hex0x(block.hash),
    parentHash: hex0x(block.previous),
    timestamp: timestampOf(block),
    miner: hex0x(block.signer),
    stateRoot: hex0x(block.stateRoot),
    transactionsRoot: hex0x(block.eventsRoot),
    receiptsRoot: hex0x(block.eventsRoot),
    logsBloom: logsBloomOf(transactions.flatMap(({ effects }) => ethereumLogsOf(effects))),
    size: quantity(sizeOf(block, transactions)),
    transactions: transactions.map((each) => (inFull ? transactionJson(each, block) : hex0x(each.hash))),
    gasLimit: quantity(GAS_LIMIT),
    gasUsed: '0x0',
    baseFeePerGas: '0x0',
    difficulty: '0x0',
    nonce: '0x0000000000000000',
    mixHash: hex0x(ZERO_HASH),
    extraData: '0x',
    sha3Uncles: NO_UNCLES,
    uncles: [],
  };
}

/** A command in Skep's own form shows as a legacy transaction without input. */
export function transactionFields({
  cause,
  effects,
}: Transaction): Omit<ReturnType<typeof parseTransaction>, 'digest'> {
  if (cause.type === 'Ethereum') return parseTransaction(cause.raw);
  const to =
    ethereumLogsOf(effects).at(-1)?.address ??
    CONTRACTS[
      cause.command.type === 'SetLabel'
        ? 'postage'
        : effects.some((effect) => 'streamId' in effect)
          ? 'streams'
          : 'members'
    ];
  const { nonce, signature } = cause;
  const free = { gas: 0n, gasPrice: 0n, priorityFee: 0n, value: 0n };
  return {
    type: 0,
    chainId: null,
    nonce,
    to,
    data: EMPTY,
    accessList: [],
    v: BigInt(signature[64] ?? 0),
    signature,
    ...free,
  };
}

export function transactionJson(transaction: Transaction, block: Block): object {
  const { type, chainId, nonce, gas, gasPrice, priorityFee, to, data, accessList, v, signature } =
    transactionFields(transaction);
  const listed = accessList.map(({ address, storageKeys }) => ({
    address: hex0x(address),
    storageKeys: storageKeys.map(hex0x),
  }));
  return {
    ...placeOf(transaction, block),
    blockTimestamp: timestampOf(block),
    hash: hex0x(transaction.hash),
    type: quantity(type),
    from: hex0x(transaction.sender),
    to: hex0x(to),
    nonce: quantity(nonce),
    input: hex0x(data),
    value: '0x0',
    gas: quantity(gas),
    gasPrice: type === 2 ? '0x0' : quantity(gasPrice),
    v: quantity(v),
    r: quantity(toBigInt(signature.subarray(0, 32))),
    s: quantity(toBigInt(signature.subarray(32, 64))),
    ...(chainId === null ? {} : { chainId: quantity(chainId) }),
    ...(type > 0 ? { accessList: listed, yParity: quantity(v) } : {}),
    ...(type === 2 ? { maxFeePerGas: quantity(gasPrice), maxPriorityFeePerGas: quantity(priorityFee) } : {}),
  };
}

export function logsJson(transaction: Transaction, block: Block): LogJson[] {
  return ethereumLogsOf(transaction.effects).map(({ address, topics, data }, index) => ({
    ...placeOf(transaction, block),
    transactionHash: hex0x(transaction.hash),
    blockTimestamp: timestampOf(block),
    logIndex: quantity(transaction.firstLog + index),
    address: hex0x(address),
    topics: topics.map(hex0x),
    data: hex0x(data),
    removed: false,
  }));
}

/** A refused command never reaches the ledger, so every receipt is of a success. */
export function receiptJson(transaction: Transaction, block: Block): object {
  const { type, to } = transactionFields(transaction);
  return {
    ...placeOf(transaction, block),
    transactionHash: hex0x(transaction.hash),
    type: quantity(type),
    from: hex0x(transaction.sender),
    to: hex0x(to),
    status: '0x1',
    logs: logsJson(transaction, block),
    logsBloom: logsBloomOf(ethereumLogsOf(transaction.effects)),
    gasUsed: '0x0',
    cumulativeGasUsed: '0x0',
    effectiveGasPrice: '0x0',
    contractAddress: null,
  };
}
