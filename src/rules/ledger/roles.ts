import { hex0x } from '../../base/bytes.ts';
import type { CommandOf, GuardedName } from '../../events/commands.ts';
import { ROLES, TOKEN_SLOTS } from '../../formats/ethereum/contracts.ts';
import { type Execution, type LedgerState, reverted } from './state.ts';

// OpenZeppelin's AccessControl, as DATAv2 has it. The admin role administers every role.

export async function hasRole(
  state: LedgerState,
  contract: GuardedName,
  role: Buffer,
  account: Buffer,
): Promise<boolean> {
  return (await state.read(contract, TOKEN_SLOTS.role(role, account))) !== 0n;
}

export async function requireRole(
  { state, sender }: Execution,
  contract: GuardedName,
  role: keyof typeof ROLES,
  contractSays: string,
): Promise<void> {
  if (await hasRole(state, contract, ROLES[role], sender)) return;
  const remedy =
    role === 'admin'
      ? "Sign with the admin's key"
      : `The admin grants it with "skep token grant ${role} ${hex0x(sender)}"`;
  throw reverted('not_permitted', contractSays, `${hex0x(sender)} lacks the ${role} role. ${remedy}.`);
}

export async function changeRole(
  execution: Execution,
  { type, contract, role, account }: CommandOf<'GrantRole' | 'RevokeRole' | 'RenounceRole'>,
): Promise<void> {
  const { state, sender } = execution;
  const grants = type === 'GrantRole';
  if (type !== 'RenounceRole') {
    await requireRole(
      execution,
      contract,
      'admin',
      `AccessControl: sender must be an admin to ${grants ? 'grant' : 'revoke'}`,
    );
  } else if (!account.equals(sender)) {
    throw reverted(
      'not_permitted',
      'AccessControl: can only renounce roles for self',
      "Sign with that account's key.",
    );
  }
  if ((await hasRole(state, contract, role, account)) === grants) return;
  await execution.emit({ type: grants ? 'RoleGranted' : 'RoleRevoked', contract, role, account, sender });
}
