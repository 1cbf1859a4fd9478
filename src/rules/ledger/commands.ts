import { hex0x } from '../../base/bytes.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import {
  type Command,
  type CommandOf,
  command as commandCodec,
  commandDigest,
  type SignedCommand,
} from '../../events/commands.ts';
import type { Effect } from '../../events/effects.ts';
import { parseTransaction } from '../../events/ethereum-transaction.ts';
import { type Allocation, type ClusterParameters, REPLICAS_MAX } from '../../events/ledger.ts';
import { formatTokens, UINT256_MAX } from '../../formats/ethereum/amounts.ts';
import { CONTRACTS, chainIdOf, contractAt, ROLES, ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import { recoverSigner } from '../../formats/keys/identity.ts';
import type { EntryContext } from '../../log/projection.ts';
import { checkVersion } from '../../log/versions.ts';
import { createBatch, dilute, type Pay, paidBySender, setLabel, setPrice, topUp } from './batches.ts';
import { decodeCall } from './contract-calls.ts';
import { cashCheque, openChequebook, withdrawFromChequebook } from './incentives/chequebooks.ts';
import { claimRound } from './incentives/claims.ts';
import { depositStake, withdrawStake } from './incentives/stakes.ts';
import {
  commitSample,
  endPhase,
  enterRound,
  listChunks,
  revealDraw,
  revealSample,
} from './incentives/steps.ts';
import { depart, join } from './members.ts';
import { GENESIS_TOKEN, permit } from './permit.ts';
import { changeRole } from './roles.ts';
import { type Execution, type LedgerState, reverted, ruleBroken } from './state.ts';
import {
  changePermissions,
  createStream,
  deleteStream,
  setStreamRetention,
  updateStream,
} from './streams/commands.ts';
import * as token from './token.ts';
import { changeDirectory } from './vaults/commands.ts';
import { upgrade } from './versions.ts';

export const SHARDS_MAX = 256;

/** Who signed a command for this cluster, and what it asks. */
export type Authenticated = { sender: Buffer; nonce: number; command: Command };

export function authenticate(genesis: Buffer, signed: SignedCommand): Authenticated {
  if (signed.type === 'Skep') {
    const { nonce, command, signature } = signed;
    return { sender: signerOf(commandDigest(genesis, nonce, command), signature), nonce, command };
  }
  const transaction = parseTransaction(signed.raw);
  if (transaction.chainId !== chainIdOf(genesis)) {
    const found = transaction.chainId === null ? 'no chain id' : `the chain id ${transaction.chainId}`;
    throw new Refusal(
      'wrong_chain',
      `The transaction has ${found}. Sign it for this cluster's, ${chainIdOf(genesis)}.`,
    );
  }
  const sender = signerOf(transaction.digest, transaction.signature);
  return {
    sender,
    nonce: transaction.nonce,
    command: decodeCall(transaction).command ?? { type: 'Touch', account: transaction.to },
  };
}

function signerOf(digest: Buffer, signature: Buffer): Buffer {
  const signer = recoverSigner(digest, signature);
  if (signer) return signer;
  throw new Refusal('bad_signature', 'The signature is invalid, or has a high s. Sign again.');
}

export async function checkNonce(
  state: LedgerState,
  { sender, nonce }: Authenticated,
): Promise<Refusal | null> {
  const next = await state.nonceOf(sender);
  if (nonce === next) return null;
  const problem = `the command has ${nonce}, and the next of ${hex0x(sender)} is ${next}.`;
  return nonce < next
    ? new Refusal(
        'nonce_too_low',
        `Nonce too low: ${problem} It, or another with that nonce, has been applied.`,
      )
    : new Refusal(
        'nonce_too_high',
        `Nonce too high: ${problem} Send commands in order, signed for this cluster.`,
      );
}

export async function execute(execution: Execution, command: Command): Promise<void> {
  const { sender, state } = execution;
  const since = commandCodec.versionOf(command);
  if (since > 1) orThrow(checkVersion(command.type, since, await state.rulesVersion()));
  switch (command.type) {
    case 'Join':
      return join(execution, command);
    case 'Drain':
    case 'Remove':
      return depart(execution, command);
    case 'Touch':
      return execution.emit({ type: 'AccountTouched', account: command.account });
    case 'Upgrade':
      return upgrade(execution, command);
    case 'CreateBatch':
      return createBatch(execution, command, paidBySender(execution));
    case 'TopUp':
      return topUp(execution, command, paidBySender(execution));
    case 'Dilute':
      return dilute(execution, command);
    case 'SetLabel':
      return setLabel(execution, command);
    case 'SetPrice':
      return setPrice(execution, command);
    case 'Transfer':
      return token.transfer(execution, command);
    case 'TransferFrom':
      return token.transferFrom(execution, command);
    case 'Approve':
      return token.setAllowance(execution, command.token, sender, command.spender, command.amount);
    case 'IncreaseAllowance':
      return token.increaseAllowance(execution, command);
    case 'DecreaseAllowance':
      return token.decreaseAllowance(execution, command);
    case 'TransferAndCall':
      return transferAndCall(execution, command);
    case 'Permit':
      return permit(execution, command);
    case 'Mint':
      return token.mint(execution, command);
    case 'Burn':
      return token.burn(execution, 'token', sender, command.amount);
    case 'BurnFrom':
      return token.burnFrom(execution, command);
    case 'Rename':
      return token.rename(execution, command);
    case 'Migrate':
      return token.migrate(execution, command);
    case 'GrantRole':
    case 'RevokeRole':
    case 'RenounceRole':
      return changeRole(execution, command);
    case 'CreateStream':
    case 'CreateProtectedStream':
      return createStream(execution, command);
    case 'SetStreamRetention':
      return setStreamRetention(execution, command);
    case 'UpdateStream':
      return updateStream(execution, command);
    case 'DeleteStream':
      return deleteStream(execution, command);
    case 'GrantPermissions':
    case 'RevokePermissions':
      return changePermissions(execution, command);
    case 'OpenChequebook':
      return openChequebook(execution, command);
    case 'CashCheque':
      return cashCheque(execution, command);
    case 'WithdrawFromChequebook':
      return withdrawFromChequebook(execution, command);
    case 'DepositStake':
      return depositStake(execution, command);
    case 'WithdrawStake':
      return withdrawStake(execution, command);
    case 'EnterRound':
      return enterRound(execution, command);
    case 'RevealDraw':
      return revealDraw(execution, command);
    case 'ListChunks':
      return listChunks(execution, command);
    case 'CommitSample':
      return commitSample(execution, command);
    case 'RevealSample':
      return revealSample(execution, command);
    case 'ClaimRound':
      return claimRound(execution, command);
    case 'EndPhase':
      return endPhase(execution, command);
    default:
      return changeDirectory(execution, command);
  }
}

/** ERC-677. Postage is the one receiver: its data is a call of createBatch or topUp, paid exactly. */
async function transferAndCall(
  execution: Execution,
  { to, amount, data }: CommandOf<'TransferAndCall'>,
): Promise<void> {
  await token.requireNoLaterContract(execution.state, to);
  await token.moveTokens(execution, 'token', execution.sender, to, amount);
  await execution.emit({ type: 'ReceiverCalled', from: execution.sender, to, amount, data });
  const receiver = contractAt(to);
  if (!receiver) return;
  const command =
    receiver === 'postage' && data.length > 0 ? decodeCall({ to, value: 0n, data }).command : null;
  const pay: Pay = async (cost) => {
    if (cost === amount) return;
    throw reverted(
      'receiver_refused',
      'Skep: wrong amount for this batch',
      `Send exactly ${formatTokens(cost)} tokens.`,
    );
  };
  if (command?.type === 'CreateBatch') return createBatch(execution, command, pay);
  if (command?.type === 'TopUp') return topUp(execution, command, pay);
  const remedy = 'Only postage takes one, with a call of createBatch or topUp as its data.';
  throw new Refusal('receiver_refused', `The ${receiver} contract refuses this transfer. ${remedy}`, {
    revertData: '0x',
  });
}

/** The first state, as effects. The migrator gets as many tokens as there are legacy ones. */
export function decideFounding(
  entry: EntryContext,
  parameters: ClusterParameters,
  allocation: Allocation,
): Effect[] | Refusal {
  const { wallet, admin, replicas, stampShards, messageShards, blockTimeMs, minimumValidityBlocks, price } =
    parameters;
  const { balances, legacyBalances, minters, oracles } = allocation;
  if (!entry.signer.equals(wallet)) return ruleBroken('the cluster key must sign genesis');
  const positive =
    price > 0n &&
    [replicas, stampShards, messageShards, blockTimeMs, minimumValidityBlocks].every((n) => n > 0);
  if (!positive || replicas > REPLICAS_MAX || Math.max(stampShards, messageShards) > SHARDS_MAX)
    return ruleBroken('a genesis parameter is out of range');
  const holdings = [...balances, ...legacyBalances];
  const sum = (some: typeof holdings): bigint => some.reduce((total, { amount }) => total + amount, 0n);
  if (sum(holdings) > UINT256_MAX)
    return new Refusal('overflow', 'The genesis balances add up to more than 256 bits hold. Lower them.');
  const reserved = holdings.find(({ account }) => account.equals(ZERO_ADDRESS) || contractAt(account));
  if (reserved)
    return new Refusal(
      'receiver_refused',
      `${hex0x(reserved.account)} cannot hold tokens at genesis. Leave it out.`,
    );

  const mint = (name: 'token' | 'legacyToken', to: Buffer, amount: bigint): Effect => ({
    type: 'Transferred',
    token: name,
    from: ZERO_ADDRESS,
    to,
    amount,
  });
  const grant = (contract: 'token' | 'postage', role: Buffer, account: Buffer): Effect => ({
    type: 'RoleGranted',
    contract,
    role,
    account,
    sender: wallet,
  });
  return [
    { type: 'TokenRenamed', ...GENESIS_TOKEN },
    ...balances.map(({ account, amount }) => mint('token', account, amount)),
    ...legacyBalances.map(({ account, amount }) => mint('legacyToken', account, amount)),
    mint('token', CONTRACTS.migrator, sum(legacyBalances)),
    grant('token', ROLES.admin, admin),
    grant('postage', ROLES.admin, admin),
    ...minters.map((account) => grant('token', ROLES.minter, account)),
    ...oracles.map((account) => grant('postage', ROLES.oracle, account)),
  ];
}
