import { Argument, type Command, Option } from 'commander';
import { hex0x } from '../../base/bytes.ts';
import { ProvenState } from '../../client/proven-state.ts';
import { formatTokens, parseTokens } from '../../formats/ethereum/amounts.ts';
import { CONTRACTS } from '../../formats/ethereum/contracts.ts';
import type { Status } from '../../node/monitoring/status.ts';
import { ROUND_BLOCKS, stakesOf } from '../../rules/ledger/incentives/records.ts';
import { describeStake, reportOfStake } from '../../rules/ledger/incentives/reports.ts';
import {
  type ApiFlags,
  apiCommand,
  checked,
  clientFor,
  type SignerFlags,
  type StateFlags,
  withStateOptions,
} from '../arguments.ts';
import { sendAndPrint, signedApiCommand } from '../signer.ts';
import { print } from '../terminal/output.ts';
import { overlayStartingWith, parseOverlayPrefix } from './cluster.ts';

type StakeFlags = SignerFlags & { member?: string };

const amountArgument = (name: string, help: string): Argument =>
  new Argument(name, help).argParser(checked(parseTokens));
const memberOption = (): Option =>
  new Option(
    '--member <overlay>',
    'the start of its overlay address (default: the node that is asked)',
  ).argParser(parseOverlayPrefix);

export function addStakeCommands(program: Command, signal: AbortSignal): void {
  const stake = program
    .command('stake')
    .description('stake tokens, so that members prove their storage and are paid');

  signedApiCommand(stake, 'deposit', "add to a member's stake")
    .addArgument(amountArgument('<amount>', 'in tokens, such as 10 or 0.5'))
    .addOption(memberOption())
    .action(async (amount: bigint, flags: StakeFlags) => {
      const overlay = await memberFor(flags, signal);
      const command = { type: 'DepositStake', overlay: Buffer.from(overlay, 'hex'), amount } as const;
      await sendAndPrint(
        flags,
        signal,
        command,
        `Staked ${formatTokens(amount)} tokens for member ${overlay.slice(0, 16)}.`,
      );
    });

  signedApiCommand(stake, 'withdraw', "pay a member's stake back to its owner")
    .addArgument(amountArgument('[amount]', 'in tokens (default: all of it)'))
    .addOption(memberOption())
    .action(async (amount: bigint | undefined, flags: StakeFlags) => {
      const overlay = await memberFor(flags, signal);
      const command = {
        type: 'WithdrawStake',
        overlay: Buffer.from(overlay, 'hex'),
        amount: amount ?? null,
      } as const;
      const what = amount === undefined ? 'the stake' : `${formatTokens(amount)} tokens of the stake`;
      await sendAndPrint(flags, signal, command, `Withdrew ${what} of member ${overlay.slice(0, 16)}.`);
    });

  withStateOptions(
    apiCommand(stake, 'show', 'show the stakes and their last proofs, checked by proof'),
  ).action(async (flags: ApiFlags & StateFlags) => {
    const client = await clientFor(flags, signal);
    const state = await ProvenState.open(client, flags);
    const round = Math.floor((await client.get<{ block: number }>('/chainstate')).block / ROUND_BLOCKS);
    const proven = await stakesOf({ read: (contract, slot) => state.storage(CONTRACTS[contract], slot) });
    const result = {
      round,
      stakes: proven.map((each) => reportOfStake(each, round)),
      block: state.block,
      stateRoot: hex0x(state.root),
    };
    print(flags.json, result, () =>
      [
        ...(proven.length > 0 ? result.stakes.map(describeStake) : ['No member has a stake.']),
        `It is round ${round}. Proved at ledger block ${state.block}, root ${result.stateRoot}.`,
      ].join('\n'),
    );
  });
}

/** A member that has left may still have a stake, so the stakes are searched too. */
async function memberFor(flags: StakeFlags, signal: AbortSignal): Promise<string> {
  const client = await clientFor(flags, signal);
  const { overlay, members, game } = await client.get<Status>('/skep/status');
  const prefix = flags.member ?? overlay;
  const known = [...members, ...(game?.stakes ?? [])].map((each) => each.overlay);
  return overlayStartingWith(prefix, [...new Set(known)]);
}
