import { Argument, type Command } from 'commander';
import { hex0x } from '../../base/bytes.ts';
import { ProvenState, type StateInfo } from '../../client/proven-state.ts';
import { decodeJson } from '../../codec/codec.ts';
import { label } from '../../events/commands.ts';
import { formatTokens, parseTokens } from '../../formats/ethereum/amounts.ts';
import { CONTRACTS, ROLES, TOKEN_SLOTS } from '../../formats/ethereum/contracts.ts';
import { readBytesAt } from '../../formats/ethereum/storage-layout.ts';
import {
  type ApiFlags,
  addressArgument,
  apiCommand,
  checked,
  clientFor,
  type SignerFlags,
  type StateFlags,
  UsageError,
  withStateOptions,
} from '../arguments.ts';
import { sendAndPrint, signedApiCommand, signerFor } from '../signer.ts';
import { print, table } from '../terminal/output.ts';

type RoleName = keyof typeof ROLES;
type TokenFlags = SignerFlags & { legacy?: boolean; from?: Buffer };

const tokens = (amount: bigint): string => `${formatTokens(amount)} tokens`;
const amountArgument = (): Argument =>
  new Argument('<amount>', 'in tokens, such as 250 or 0.5').argParser(checked(parseTokens));
const accountArgument = (name: string): Argument =>
  new Argument(name, 'an address').argParser(addressArgument);
const tokenOf = ({ legacy }: TokenFlags): 'token' | 'legacyToken' => (legacy ? 'legacyToken' : 'token');

export function addTokenCommands(program: Command, signal: AbortSignal): void {
  const token = program.command('token').description('balances, transfers and roles of the quota token');
  addQueries(token, signal);
  addTransfers(token, signal);
  addAdministration(token, signal);
}

function addQueries(token: Command, signal: AbortSignal): void {
  withStateOptions(
    apiCommand(token, 'info', 'show the token, and what Ethereum tools need to reach it'),
  ).action(async (flags: ApiFlags & StateFlags) => {
    const client = await clientFor(flags, signal);
    const state = await ProvenState.open(client, flags);
    const textAt = async (slot: Buffer): Promise<string> =>
      String(await readBytesAt(slot, (key) => state.storage(CONTRACTS.token, key)));
    const { chainId, wallet } = await client.get<StateInfo>('/skep/state');
    const [name, symbol] = [await textAt(TOKEN_SLOTS.name), await textAt(TOKEN_SLOTS.symbol)];
    const [supply, unmigrated] = [
      await state.storage(CONTRACTS.token, TOKEN_SLOTS.totalSupply),
      await state.storage(CONTRACTS.legacyToken, TOKEN_SLOTS.totalSupply),
    ];
    const rpc = `${client.urlOf('/rpc')}`;
    const result = {
      name,
      symbol,
      totalSupply: String(supply),
      unmigrated: String(unmigrated),
      address: hex0x(CONTRACTS.token),
      chainId,
      rpc,
      wallet,
    };
    print(flags.json, result, () =>
      table([
        ['Token', `${name} (${symbol})`],
        ['Supply', tokens(supply)],
        ['Unmigrated', tokens(unmigrated)],
        ['Contract', result.address],
        ['Chain id', chainId],
        ['JSON-RPC', rpc],
        ['Wallet', wallet],
      ]),
    );
  });

  withStateOptions(apiCommand(token, 'balance', 'show a balance, checked by its proof'))
    .addArgument(accountArgument('[address]'))
    .option('--key-file <path>', "show this key's balance (default: the wallet's)")
    .option('--legacy', 'of the legacy token')
    .action(async (given: Buffer | undefined, flags: TokenFlags & StateFlags) => {
      if (given && flags.keyFile) throw new UsageError('Give an address or --key-file, not both.');
      const signer = await signerFor(flags, signal);
      const address = given ?? (await signer.address());
      const state = await ProvenState.open(signer.api, flags);
      const balance = await state.storage(CONTRACTS[tokenOf(flags)], TOKEN_SLOTS.balance(address));
      const result = {
        address: hex0x(address),
        balance: String(balance),
        block: state.block,
        stateRoot: hex0x(state.root),
      };
      print(
        flags.json,
        result,
        () =>
          `${result.address} has ${tokens(balance)}.\nProved at block ${state.block}, root ${result.stateRoot}.`,
      );
    });
}

function addTransfers(token: Command, signal: AbortSignal): void {
  signedApiCommand(token, 'transfer', 'send tokens')
    .addArgument(accountArgument('<to>'))
    .addArgument(amountArgument())
    .option('--from <address>', 'spend an allowance from this account', addressArgument)
    .option('--legacy', 'of the legacy token')
    .action((to: Buffer, amount: bigint, flags: TokenFlags) => {
      const sent = { token: tokenOf(flags), to, amount };
      const command = flags.from
        ? ({ type: 'TransferFrom', from: flags.from, ...sent } as const)
        : ({ type: 'Transfer', ...sent } as const);
      return sendAndPrint(flags, signal, command, `Sent ${tokens(amount)} to ${hex0x(to)}.`);
    });

  signedApiCommand(token, 'approve', 'set how much another account may spend')
    .addArgument(accountArgument('<spender>'))
    .addArgument(amountArgument())
    .action((spender: Buffer, amount: bigint, flags: TokenFlags) =>
      sendAndPrint(
        flags,
        signal,
        { type: 'Approve', token: 'token', spender, amount },
        `${hex0x(spender)} may spend ${tokens(amount)}.`,
      ),
    );

  signedApiCommand(token, 'burn', 'destroy tokens')
    .addArgument(amountArgument())
    .option('--from <address>', 'spend an allowance from this account', addressArgument)
    .action((amount: bigint, flags: TokenFlags) =>
      sendAndPrint(
        flags,
        signal,
        flags.from ? { type: 'BurnFrom', from: flags.from, amount } : { type: 'Burn', amount },
        `Burned ${tokens(amount)}.`,
      ),
    );

  signedApiCommand(token, 'migrate', 'exchange legacy tokens one for one')
    .addArgument(amountArgument())
    .action((amount: bigint, flags: TokenFlags) =>
      sendAndPrint(flags, signal, { type: 'Migrate', amount }, `Migrated ${tokens(amount)}.`),
    );
}

function addAdministration(token: Command, signal: AbortSignal): void {
  signedApiCommand(token, 'mint', 'create tokens, as a minter')
    .addArgument(accountArgument('<to>'))
    .addArgument(amountArgument())
    .action((to: Buffer, amount: bigint, flags: TokenFlags) =>
      sendAndPrint(flags, signal, { type: 'Mint', to, amount }, `Minted ${tokens(amount)} for ${hex0x(to)}.`),
    );

  const shortText = checked((text) => decodeJson(label, text, 'text'));
  signedApiCommand(token, 'rename', "change the token's name and symbol, as its admin")
    .argument('<name>', 'the new name', shortText)
    .argument('<symbol>', 'the new symbol', shortText)
    .action((name: string, symbol: string, flags: TokenFlags) =>
      sendAndPrint(flags, signal, { type: 'Rename', name, symbol }, `The token is now ${name} (${symbol}).`),
    );

  const roleArgument = (): Argument =>
    new Argument('<role>').choices([...Object.keys(ROLES), 'postage-admin']);
  const roleNamed = (name: string): { contract: 'token' | 'postage'; role: Buffer } => ({
    contract: name === 'oracle' || name === 'postage-admin' ? 'postage' : 'token',
    role: ROLES[name.replace('postage-', '') as RoleName],
  });
  for (const [verb, type, has] of [
    ['grant', 'GrantRole', 'has'],
    ['revoke', 'RevokeRole', 'no longer has'],
  ] as const) {
    signedApiCommand(token, verb, `${verb} a role, as the admin`)
      .addArgument(roleArgument())
      .addArgument(accountArgument('<account>'))
      .action((role: string, account: Buffer, flags: TokenFlags) =>
        sendAndPrint(
          flags,
          signal,
          { type, ...roleNamed(role), account },
          `${hex0x(account)} ${has} the ${role} role.`,
        ),
      );
  }
  signedApiCommand(token, 'renounce', 'give up a role')
    .addArgument(roleArgument())
    .action((role: string, flags: TokenFlags) =>
      sendAndPrint(
        flags,
        signal,
        (account) => ({ type: 'RenounceRole', ...roleNamed(role), account }),
        `The ${role} role is given up.`,
      ),
    );
}
