import { word } from '../../base/bytes.ts';
import type { Effect, EffectOf } from '../../events/effects.ts';
import { type AbiTuple, type AbiType, encodeAbi, signatureHash } from '../../formats/ethereum/abi.ts';
import { CONTRACTS, type ContractName } from '../../formats/ethereum/contracts.ts';
import { BUCKET_DEPTH } from '../../formats/swarm/stamp.ts';

export type EthereumLog = { address: Buffer; topics: Buffer[]; data: Buffer };

/** The first `indexed` values become topics. */
function log<const Types extends readonly AbiType[]>(
  contract: ContractName,
  name: string,
  types: Types,
  values: AbiTuple<Types>,
  indexed: number,
): EthereumLog {
  return {
    address: CONTRACTS[contract],
    topics: [signatureHash(name, types), ...(values.slice(0, indexed) as Buffer[]).map(word)],
    data: encodeAbi(types.slice(indexed), values.slice(indexed)),
  };
}

const roleLog = ({
  type,
  contract,
  role,
  account,
  sender,
}: EffectOf<'RoleGranted' | 'RoleRevoked'>): EthereumLog =>
  log(contract, type, ['bytes32', 'address', 'address'], [role, account, sender], 3);

/** The logs that the real contracts emit. Other effects have none. */
const LOGS: { [Type in Effect['type']]?: (effect: EffectOf<Type>) => EthereumLog } = {
  Transferred: ({ token, from, to, amount }) =>
    log(token, 'Transfer', ['address', 'address', 'uint256'], [from, to, amount], 2),
  ReceiverCalled: ({ from, to, amount, data }) =>
    log('token', 'Transfer', ['address', 'address', 'uint256', 'bytes'], [from, to, amount, data], 2),
  Approved: ({ token, owner, spender, amount }) =>
    log(token, 'Approval', ['address', 'address', 'uint256'], [owner, spender, amount], 2),
  RoleGranted: roleLog,
  RoleRevoked: roleLog,
  // The contract's compiler gives an empty string from storage a word of data all the same.
  TokenRenamed: ({ name, symbol }) => ({
    address: CONTRACTS.token,
    topics: [signatureHash('UpdatedTokenInformation', ['string', 'string'])],
    data: encodeAbi(['string', 'string'], [name, symbol], 1),
  }),
  Migrated: ({ holder, amount }) =>
    log('legacyToken', 'Upgrade', ['address', 'address', 'uint256'], [holder, CONTRACTS.migrator, amount], 2),
  BatchCreated: ({ batchId, amountPerChunk, normalisedBalance, owner, depth, immutable }) =>
    log(
      'postage',
      'BatchCreated',
      ['bytes32', 'uint256', 'uint256', 'address', 'uint8', 'uint8', 'bool'],
      [batchId, amountPerChunk << BigInt(depth), normalisedBalance, owner, depth, BUCKET_DEPTH, immutable],
      1,
    ),
  BatchToppedUp: ({ batchId, cost, normalisedBalance }) =>
    log('postage', 'BatchTopUp', ['bytes32', 'uint256', 'uint256'], [batchId, cost, normalisedBalance], 1),
  BatchDiluted: ({ batchId, depth, normalisedBalance }) =>
    log(
      'postage',
      'BatchDepthIncrease',
      ['bytes32', 'uint8', 'uint256'],
      [batchId, depth, normalisedBalance],
      1,
    ),
  PriceSet: ({ price }) => log('postage', 'PriceUpdate', ['uint256'], [price], 0),
};

export function countLogs(effects: readonly Effect[]): number {
  return effects.filter(({ type }) => type in LOGS).length;
}

export function ethereumLogsOf(effects: readonly Effect[]): EthereumLog[] {
  return effects.flatMap(
    (effect) => (LOGS[effect.type] as ((effect: Effect) => EthereumLog) | undefined)?.(effect) ?? [],
  );
}
