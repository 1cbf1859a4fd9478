import { hex0x } from '../../base/bytes.ts';
import type { CommandOf, TokenName } from '../../events/commands.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import { CONTRACTS, TOKEN_SLOTS, ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import { requireRole } from './roles.ts';
import { checkedUint, type Execution, type LedgerState, reverted } from './state.ts';

// The DATAv2 token. Checks come in the contract's order and refuse in its words.

export function balanceOf(state: LedgerState, token: TokenName, holder: Buffer): Promise<bigint> {
  return state.read(token, TOKEN_SLOTS.balance(holder));
}

export function allowanceOf(
  state: LedgerState,
  token: TokenName,
  owner: Buffer,
  spender: Buffer,
): Promise<bigint> {
  return state.read(token, TOKEN_SLOTS.allowance(owner, spender));
}

function requireAddress(address: Buffer, action: string): void {
  if (address.equals(ZERO_ADDRESS))
    throw reverted('zero_address', `ERC20: ${action} the zero address`, 'Name a real account.');
}

/** The contract would take such tokens and strand them. Here the balances of these contracts always add up. */
export async function requireOpenAccount(state: LedgerState, to: Buffer): Promise<void> {
  await requireNoLaterContract(state, to);
  if (!to.equals(CONTRACTS.postage) && !to.equals(CONTRACTS.migrator)) return;
  throw reverted(
    'receiver_refused',
    'Skep: this contract takes no plain transfers',
    'Buy or top up a batch to pay for postage.',
  );
}

/** Before version 2, the addresses of its contracts are plain accounts. */
export async function requireNoLaterContract(state: LedgerState, to: Buffer): Promise<void> {
  const isContract = to.equals(CONTRACTS.staking) || to.equals(CONTRACTS.chequebooks);
  if (!isContract || (await state.rulesVersion()) < 2) return;
  throw reverted(
    'receiver_refused',
    'Skep: this contract takes no plain transfers',
    'Use "skep stake deposit", or send the tokens to the address of one chequebook.',
  );
}

async function requireBalance(
  state: LedgerState,
  token: TokenName,
  holder: Buffer,
  amount: bigint,
  action: string,
): Promise<void> {
  const balance = await balanceOf(state, token, holder);
  if (balance >= amount) return;
  const advice = `Out of funds: it takes ${formatTokens(amount)} tokens, and ${hex0x(holder)} has ${formatTokens(balance)}.`;
  throw reverted('out_of_funds', `ERC20: ${action} amount exceeds balance`, advice);
}

export async function moveTokens(
  execution: Execution,
  token: TokenName,
  from: Buffer,
  to: Buffer,
  amount: bigint,
): Promise<void> {
  requireAddress(from, 'transfer from');
  requireAddress(to, 'transfer to');
  await requireBalance(execution.state, token, from, amount, 'transfer');
  await execution.emit({ type: 'Transferred', token, from, to, amount });
}

export async function setAllowance(
  execution: Execution,
  token: TokenName,
  owner: Buffer,
  spender: Buffer,
  amount: bigint,
): Promise<void> {
  requireAddress(owner, 'approve from');
  requireAddress(spender, 'approve to');
  await execution.emit({ type: 'Approved', token, owner, spender, amount });
}

async function lowerAllowance(
  execution: Execution,
  token: TokenName,
  [owner, spender]: [Buffer, Buffer],
  amount: bigint,
  contractSays: string,
): Promise<void> {
  const allowance = await allowanceOf(execution.state, token, owner, spender);
  if (allowance < amount)
    throw reverted('allowance_exceeded', contractSays, `The allowance is ${formatTokens(allowance)} tokens.`);
  await setAllowance(execution, token, owner, spender, allowance - amount);
}

export async function transfer(
  execution: Execution,
  { token, to, amount }: CommandOf<'Transfer'>,
): Promise<void> {
  await requireOpenAccount(execution.state, to);
  await moveTokens(execution, token, execution.sender, to, amount);
}

export async function transferFrom(
  execution: Execution,
  { token, from, to, amount }: CommandOf<'TransferFrom'>,
): Promise<void> {
  await requireOpenAccount(execution.state, to);
  await moveTokens(execution, token, from, to, amount);
  await lowerAllowance(
    execution,
    token,
    [from, execution.sender],
    amount,
    'ERC20: transfer amount exceeds allowance',
  );
}

export async function increaseAllowance(
  execution: Execution,
  { spender, amount }: CommandOf<'IncreaseAllowance'>,
): Promise<void> {
  const { state, sender } = execution;
  await setAllowance(
    execution,
    'token',
    sender,
    spender,
    checkedUint((await allowanceOf(state, 'token', sender, spender)) + amount),
  );
}

export function decreaseAllowance(
  execution: Execution,
  { spender, amount }: CommandOf<'DecreaseAllowance'>,
): Promise<void> {
  return lowerAllowance(
    execution,
    'token',
    [execution.sender, spender],
    amount,
    'ERC20: decreased allowance below zero',
  );
}

export async function mint(execution: Execution, { to, amount }: CommandOf<'Mint'>): Promise<void> {
  await requireRole(execution, 'token', 'minter', 'Transaction signer is not a minter');
  requireAddress(to, 'mint to');
  await requireOpenAccount(execution.state, to);
  checkedUint((await execution.state.read('token', TOKEN_SLOTS.totalSupply)) + amount);
  await execution.emit({ type: 'Transferred', token: 'token', from: ZERO_ADDRESS, to, amount });
}

export async function burn(
  execution: Execution,
  token: TokenName,
  from: Buffer,
  amount: bigint,
): Promise<void> {
  requireAddress(from, 'burn from');
  await requireBalance(execution.state, token, from, amount, 'burn');
  await execution.emit({ type: 'Transferred', token, from, to: ZERO_ADDRESS, amount });
}

export async function burnFrom(execution: Execution, { from, amount }: CommandOf<'BurnFrom'>): Promise<void> {
  await lowerAllowance(
    execution,
    'token',
    [from, execution.sender],
    amount,
    'ERC20: burn amount exceeds allowance',
  );
  await burn(execution, 'token', from, amount);
}

export async function rename(execution: Execution, { name, symbol }: CommandOf<'Rename'>): Promise<void> {
  await requireRole(execution, 'token', 'admin', 'Transaction signer is not an admin');
  await execution.emit({ type: 'TokenRenamed', name, symbol });
}

/** Burns legacy tokens and pays as many out of the migrator, whose balance so stays the legacy supply. */
export async function migrate(execution: Execution, { amount }: CommandOf<'Migrate'>): Promise<void> {
  if (amount === 0n)
    throw reverted('invalid_amount', 'Skep: nothing to upgrade', 'Give an amount above zero.');
  await burn(execution, 'legacyToken', execution.sender, amount);
  await moveTokens(execution, 'token', CONTRACTS.migrator, execution.sender, amount);
  await execution.emit({ type: 'Migrated', holder: execution.sender, amount });
}
