import { createRequire } from 'node:module';
import { createCustomCommon, Mainnet } from '@ethereumjs/common';
import { createEVM } from '@ethereumjs/evm';
import { RLP } from '@ethereumjs/rlp';
import { Account, Address } from '@ethereumjs/util';
import { Interface } from 'ethers';
import { keccak256 } from '../dist/base/bytes.js';
import { CONTRACTS } from '../dist/formats/ethereum/contracts.js';

const artifact = createRequire(import.meta.url)(
  '@streamr/data-v2/artifacts/contracts/DATAv2.sol/DATAv2.json',
);

export const DATA_V2 = new Interface(artifact.abi);

const bytesOf = (text) => Buffer.from(text.slice(2), 'hex');
export const tokenCall = (name, ...args) =>
  bytesOf(
    DATA_V2.encodeFunctionData(
      name,
      args.map((arg) => (Buffer.isBuffer(arg) ? `0x${arg.toString('hex')}` : arg)),
    ),
  );

/** The real DATAv2 bytecode on @ethereumjs/evm, at Skep's address for the token and with these balances. */
export async function realToken({ admin, balances, chainId = 1, stateManager }) {
  const evm = await createEVM({
    stateManager,
    common: createCustomCommon({ chainId: Number(chainId) }, Mainnet),
  });
  const to = new Address(CONTRACTS.token);
  const call = async (sender, data, timestamp = 0n) =>
    (
      await evm.runCall({
        caller: new Address(sender),
        to,
        data,
        gasLimit: 30_000_000n,
        block: { header: { timestamp } },
      })
    ).execResult;

  // The constructor runs in place, since it bakes its own address into the code.
  await evm.stateManager.putAccount(to, new Account(1n));
  await evm.stateManager.putCode(to, bytesOf(artifact.bytecode));
  await evm.stateManager.putCode(to, (await call(admin, Buffer.alloc(0))).returnValue);
  const minter = keccak256(Buffer.from('MINTER_ROLE'));
  await call(admin, tokenCall('grantRole', minter, admin));
  for (const [holder, amount] of balances) await call(admin, tokenCall('mint', holder, amount));
  await call(admin, tokenCall('renounceRole', minter, admin));
  return { evm, call };
}

/** An EIP-1559 transaction to the token. ethers signs the same, but too slowly for tens of thousands. */
export function signTokenCall(key, chainId, nonce, data) {
  const typed = (fields) => Buffer.concat([Buffer.of(2), RLP.encode(fields)]);
  const fields = [BigInt(chainId), nonce, 0, 0, 100_000, CONTRACTS.token, 0, data, []];
  const signature = key.sign(keccak256(typed(fields)));
  const number = (bytes) => BigInt(`0x${bytes.toString('hex')}`);
  return `0x${typed([...fields, signature[64] - 27, number(signature.subarray(0, 32)), number(signature.subarray(32, 64))]).toString('hex')}`;
}
