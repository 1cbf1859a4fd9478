import { CONTRACTS, TOKEN_SLOTS } from '../../formats/ethereum/contracts.ts';
import type { StateReader } from '../../formats/ethereum/state-proof.ts';

export async function holdingsOf(
  state: StateReader,
  address: Buffer,
): Promise<{ nonce: number; balance: bigint }> {
  return {
    nonce: Number((await state.account(address)).nonce),
    balance: await state.storage(CONTRACTS.token, TOKEN_SLOTS.balance(address)),
  };
}
