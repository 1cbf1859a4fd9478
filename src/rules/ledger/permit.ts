import { keccak256, toBigInt } from '../../base/bytes.ts';
import type { CommandOf } from '../../events/commands.ts';
import { encodeAbi } from '../../formats/ethereum/abi.ts';
import { CONTRACTS, chainIdOf, TOKEN_SLOTS } from '../../formats/ethereum/contracts.ts';
import { HALF_ORDER, recoverSigner } from '../../formats/keys/identity.ts';
import { type Execution, reverted } from './state.ts';
import { setAllowance } from './token.ts';

// EIP-2612. The domain keeps the name that the token had at genesis, also after a renaming.

export const GENESIS_TOKEN = { name: 'Streamr', symbol: 'DATA' };

const hashOf = (text: string): Buffer => keccak256(Buffer.from(text));
const DOMAIN_TYPE = hashOf(
  'EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)',
);
const PERMIT_TYPE = hashOf(
  'Permit(address owner,address spender,uint256 value,uint256 nonce,uint256 deadline)',
);

export function domainSeparator(genesis: Buffer): Buffer {
  const values = [
    DOMAIN_TYPE,
    hashOf(GENESIS_TOKEN.name),
    hashOf('1'),
    chainIdOf(genesis),
    CONTRACTS.token,
  ] as const;
  return keccak256(encodeAbi(['bytes32', 'bytes32', 'bytes32', 'uint256', 'address'], [...values]));
}

export async function permit(
  execution: Execution,
  { owner, spender, amount, deadline, v, r, s }: CommandOf<'Permit'>,
): Promise<void> {
  const { state } = execution;
  if (BigInt(Math.floor(state.entry.time / 1000)) > deadline) {
    throw reverted('permit_expired', 'ERC20Permit: expired deadline', 'Have the owner sign a new permit.');
  }
  const invalid = (contractSays: string): Error =>
    reverted(
      'bad_signature',
      contractSays,
      "The owner must sign this cluster's domain with the next permit nonce.",
    );
  if (toBigInt(s) > HALF_ORDER) throw invalid("ECDSA: invalid signature 's' value");
  if (v !== 27 && v !== 28) throw invalid("ECDSA: invalid signature 'v' value");

  const nonce = await state.read('token', TOKEN_SLOTS.permitNonce(owner));
  const message = encodeAbi(
    ['bytes32', 'address', 'address', 'uint256', 'uint256', 'uint256'],
    [PERMIT_TYPE, owner, spender, amount, nonce, deadline],
  );
  const digest = keccak256(Buffer.of(0x19, 0x01), domainSeparator(state.cluster.genesis), keccak256(message));
  const signer = recoverSigner(digest, Buffer.concat([r, s, Buffer.of(v)]));
  if (!signer) throw invalid('ECDSA: invalid signature');
  if (!signer.equals(owner)) throw invalid('ERC20Permit: invalid signature');
  await execution.emit({ type: 'PermitUsed', owner });
  await setAllowance(execution, 'token', owner, spender, amount);
}
