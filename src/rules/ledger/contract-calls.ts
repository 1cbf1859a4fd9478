import { EMPTY, hex, hex0x, ZERO_HASH } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { type Command, type GuardedName, TEXT_BYTES_MAX, type TokenName } from '../../events/commands.ts';
import { type AbiTuple, type AbiType, decodeAbi, encodeAbi, selectorOf } from '../../formats/ethereum/abi.ts';
import { TOKEN_DECIMALS } from '../../formats/ethereum/amounts.ts';
import type { GenesisContract } from '../../formats/ethereum/contracts.ts';
import { CONTRACTS, contractAt, ROLES, TOKEN_SLOTS, ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import { BUCKET_DEPTH } from '../../formats/swarm/stamp.ts';
import { batchIdOf, existingBatch } from './batches.ts';
import { domainSeparator } from './permit.ts';
import { pricingNow, remainingBalance } from './pricing.ts';
import { hasRole } from './roles.ts';
import { type LedgerState, reverted } from './state.ts';
import { allowanceOf, balanceOf } from './token.ts';

// The contracts' ABI: which command a call stands for, or what a view reads.

/** A view has no command. `result` is what the call returns, once its command has run. */
export type Call = {
  command: Command | null;
  result(state: LedgerState, sender: Buffer): Promise<Buffer> | Buffer;
};

type AbiFunction = [selector: string, decode: (data: Buffer) => Call | null];

const returnsNothing = (): Buffer => EMPTY;
const returnsTrue = (): Buffer => encodeAbi(['bool'], [true]);

function define<const In extends readonly AbiType[]>(
  name: string,
  inputs: In,
  call: (args: AbiTuple<In>) => Call,
): AbiFunction {
  return [
    hex(selectorOf(name, inputs)),
    (data) => {
      const args = decodeAbi(inputs, data);
      return args && call(args);
    },
  ];
}

function action<const In extends readonly AbiType[]>(
  name: string,
  inputs: In,
  commandOf: (args: AbiTuple<In>) => Command,
  result = returnsNothing,
): AbiFunction {
  return define(name, inputs, (args) => ({ command: commandOf(args), result }));
}

function view<const In extends readonly AbiType[], Out extends AbiType>(
  name: string,
  inputs: In,
  output: Out,
  read: (state: LedgerState, args: AbiTuple<In>) => Promise<AbiTuple<[Out]>[0]> | AbiTuple<[Out]>[0],
): AbiFunction {
  return define(name, inputs, (args) => ({
    command: null,
    result: async (state) => encodeAbi([output], [await read(state, args)] as AbiTuple<[Out]>),
  }));
}

function shortText(text: string): string {
  if (Buffer.byteLength(text) <= TEXT_BYTES_MAX) return text;
  throw reverted('too_large', 'Skep: text too long', `Use at most ${TEXT_BYTES_MAX} bytes.`);
}

const erc20 = (token: TokenName): AbiFunction[] => [
  view('name', [], 'string', async (state) => String(await state.readBytes(token, TOKEN_SLOTS.name))),
  view('symbol', [], 'string', async (state) => String(await state.readBytes(token, TOKEN_SLOTS.symbol))),
  view('decimals', [], 'uint8', () => TOKEN_DECIMALS),
  view('totalSupply', [], 'uint256', (state) => state.read(token, TOKEN_SLOTS.totalSupply)),
  view('balanceOf', ['address'], 'uint256', (state, [holder]) => balanceOf(state, token, holder)),
  view('allowance', ['address', 'address'], 'uint256', (state, [owner, spender]) =>
    allowanceOf(state, token, owner, spender),
  ),
  action(
    'transfer',
    ['address', 'uint256'],
    ([to, amount]) => ({ type: 'Transfer', token, to, amount }),
    returnsTrue,
  ),
  action(
    'approve',
    ['address', 'uint256'],
    ([spender, amount]) => ({ type: 'Approve', token, spender, amount }),
    returnsTrue,
  ),
  action(
    'transferFrom',
    ['address', 'address', 'uint256'],
    ([from, to, amount]) => ({ type: 'TransferFrom', token, from, to, amount }),
    returnsTrue,
  ),
];

/** ERC-165 and AccessControl. */
const INTERFACE_IDS = ['01ffc9a7', '7965db0b'];

const accessControl = (contract: GuardedName): AbiFunction[] => [
  view('DEFAULT_ADMIN_ROLE', [], 'bytes32', () => ROLES.admin),
  view('getRoleAdmin', ['bytes32'], 'bytes32', () => ZERO_HASH),
  view('hasRole', ['bytes32', 'address'], 'bool', (state, [role, account]) =>
    hasRole(state, contract, role, account),
  ),
  view('supportsInterface', ['bytes4'], 'bool', (_, [id]) => INTERFACE_IDS.includes(hex(id))),
  action('grantRole', ['bytes32', 'address'], ([role, account]) => ({
    type: 'GrantRole',
    contract,
    role,
    account,
  })),
  action('revokeRole', ['bytes32', 'address'], ([role, account]) => ({
    type: 'RevokeRole',
    contract,
    role,
    account,
  })),
  action('renounceRole', ['bytes32', 'address'], ([role, account]) => ({
    type: 'RenounceRole',
    contract,
    role,
    account,
  })),
];

const token: AbiFunction[] = [
  ...erc20('token'),
  ...accessControl('token'),
  view('MINTER_ROLE', [], 'bytes32', () => ROLES.minter),
  view('isMinter', ['address'], 'bool', (state, [account]) => hasRole(state, 'token', ROLES.minter, account)),
  view('DOMAIN_SEPARATOR', [], 'bytes32', ({ cluster }) => domainSeparator(cluster.genesis)),
  view('nonces', ['address'], 'uint256', (state, [owner]) =>
    state.read('token', TOKEN_SLOTS.permitNonce(owner)),
  ),
  action(
    'increaseAllowance',
    ['address', 'uint256'],
    ([spender, amount]) => ({ type: 'IncreaseAllowance', spender, amount }),
    returnsTrue,
  ),
  action(
    'decreaseAllowance',
    ['address', 'uint256'],
    ([spender, amount]) => ({ type: 'DecreaseAllowance', spender, amount }),
    returnsTrue,
  ),
  action(
    'transferAndCall',
    ['address', 'uint256', 'bytes'],
    ([to, amount, data]) => ({ type: 'TransferAndCall', to, amount, data }),
    returnsTrue,
  ),
  action(
    'permit',
    ['address', 'address', 'uint256', 'uint256', 'uint8', 'bytes32', 'bytes32'],
    ([owner, spender, amount, deadline, v, r, s]) => ({
      type: 'Permit',
      owner,
      spender,
      amount,
      deadline,
      v,
      r,
      s,
    }),
  ),
  action('mint', ['address', 'uint256'], ([to, amount]) => ({ type: 'Mint', to, amount })),
  action('burn', ['uint256'], ([amount]) => ({ type: 'Burn', amount })),
  action('burnFrom', ['address', 'uint256'], ([from, amount]) => ({ type: 'BurnFrom', from, amount })),
  action('setTokenInformation', ['string', 'string'], ([name, symbol]) => ({
    type: 'Rename',
    name: shortText(name),
    symbol: shortText(symbol),
  })),
];

const postage: AbiFunction[] = [
  ...accessControl('postage'),
  view('PRICE_ORACLE_ROLE', [], 'bytes32', () => ROLES.oracle),
  view('bzzToken', [], 'address', () => CONTRACTS.token),
  view('lastPrice', [], 'uint256', async (state) => (await state.pricing()).price),
  view('currentTotalOutPayment', [], 'uint256', async (state) => (await pricingNow(state)).payout),
  view('validChunkCount', [], 'uint256', async (state) => (await state.pricing()).paidChunks),
  view('pot', [], 'uint256', async (state) => (await pricingNow(state)).pot),
  view(
    'minimumInitialBalancePerChunk',
    [],
    'uint256',
    async (state) => (await state.pricing()).price * BigInt(state.cluster.minimumValidityBlocks),
  ),
  view('remainingBalance', ['bytes32'], 'uint256', async (state, [id]) =>
    remainingBalance(await existingBatch(state, id), (await pricingNow(state)).payout),
  ),
  view(
    'batchOwner',
    ['bytes32'],
    'address',
    async (state, [id]) => (await state.batch(id))?.owner ?? ZERO_ADDRESS,
  ),
  view('batchDepth', ['bytes32'], 'uint8', async (state, [id]) => (await state.batch(id))?.depth ?? 0),
  view(
    'batchImmutableFlag',
    ['bytes32'],
    'bool',
    async (state, [id]) => (await state.batch(id))?.immutable ?? false,
  ),
  view(
    'batchNormalisedBalance',
    ['bytes32'],
    'uint256',
    async (state, [id]) => (await state.batch(id))?.normalisedBalance ?? 0n,
  ),
  define(
    'createBatch',
    ['address', 'uint256', 'uint8', 'uint8', 'bytes32', 'bool'],
    ([owner, amountPerChunk, depth, bucketDepth, salt, immutable]) => {
      if (bucketDepth !== BUCKET_DEPTH)
        throw reverted('invalid_depth', 'invalid bucket depth', `It is always ${BUCKET_DEPTH}.`);
      return {
        command: { type: 'CreateBatch', owner, salt, amountPerChunk, depth, immutable, label: '' },
        result: (_, sender) => batchIdOf(sender, salt),
      };
    },
  ),
  action('topUp', ['bytes32', 'uint256'], ([batchId, amountPerChunk]) => ({
    type: 'TopUp',
    batchId,
    amountPerChunk,
  })),
  action('increaseDepth', ['bytes32', 'uint8'], ([batchId, depth]) => ({ type: 'Dilute', batchId, depth })),
  action('setLabel', ['bytes32', 'string'], ([batchId, label]) => ({
    type: 'SetLabel',
    batchId,
    label: shortText(label),
  })),
  action('setPrice', ['uint256'], ([price]) => ({ type: 'SetPrice', price })),
];

const FUNCTIONS: Record<GenesisContract, Map<AbiFunction[0], AbiFunction[1]>> = {
  token: new Map(token),
  postage: new Map(postage),
  legacyToken: new Map([
    ...erc20('legacyToken'),
    view('upgradeAgent', [], 'address', () => CONTRACTS.migrator),
    action('upgrade', ['uint256'], ([amount]) => ({ type: 'Migrate', amount })),
  ]),
  migrator: new Map([
    view('oldToken', [], 'address', () => CONTRACTS.legacyToken),
    view('newToken', [], 'address', () => CONTRACTS.token),
    view('isUpgradeAgent', [], 'bool', () => true),
  ]),
  members: new Map(),
  streams: new Map(),
  logs: new Map(),
};

export function decodeCall({ to, value, data }: { to: Buffer; value: bigint; data: Buffer }): Call {
  if (to.length !== ZERO_ADDRESS.length) {
    throw new Refusal(
      'not_built',
      'Contracts cannot be deployed: Skep runs no EVM. See skep_contracts for those that it has.',
    );
  }
  if (value !== 0n)
    throw new Refusal(
      'not_built',
      'There is no native currency to send. Set the value to 0, and transfer the token.',
    );
  const contract = contractAt(to);
  if (!contract) return { command: { type: 'Touch', account: to }, result: returnsNothing };
  const selector = data.subarray(0, 4);
  const call = FUNCTIONS[contract].get(hex(selector))?.(data.subarray(4));
  if (call) return call;
  const problem = `The ${contract} contract has no function ${hex0x(selector)} that takes this data. Check the ABI.`;
  throw new Refusal('unknown_function', problem, { revertData: '0x' });
}
