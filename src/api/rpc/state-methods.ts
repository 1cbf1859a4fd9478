import { hex0x, word } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { CALL_DATA_BYTES_MAX } from '../../events/commands.ts';
import { ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import {
  PROOF_SLOTS_MAX,
  proofToJson,
  quantity,
  readData,
  readList,
  readObject,
  readQuantity,
  readSlot,
} from '../../formats/ethereum/ethereum-json.ts';
import type { StateReader } from '../../formats/ethereum/state-proof.ts';
import type { Services } from '../../node/services.ts';
import type { World } from '../../projections/ledger/world.ts';
import { decodeCall } from '../../rules/ledger/contract-calls.ts';
import { indexOfTag } from './block-tags.ts';
import type { Methods } from './json-rpc.ts';
import { GAS_ESTIMATE } from './presentation.ts';
import type { TransactionSender } from './transaction-sender.ts';

/** Reads of the state at any retained block, and trial runs on it. */
export function stateMethods({ ledger, messenger }: Services, sender: TransactionSender): Methods {
  const addressOf = (value: unknown): Buffer => readData(value, 'address', 20);
  const stateAt = async (tag: unknown): Promise<StateReader> =>
    ledger.stateAt(await ledger.retainedBlock(await indexOfTag(ledger, tag)));

  /** An idle ledger's latest block is old, but a transaction sent now would run now. */
  async function worldAt(tag: unknown): Promise<World> {
    const block = await ledger.retainedBlock(await indexOfTag(ledger, tag));
    const isPresent = typeof (tag ?? '') === 'string' && !/^0x|^earliest$/.test(String(tag));
    return ledger.worldAt(block, isPresent ? Math.max(block.time, messenger.bus.clock.now()) : block.time);
  }

  async function tryCall([request, tag, ...overrides]: unknown[]): Promise<Buffer> {
    if (overrides.some((override) => Object.keys(readObject(override ?? {}, 'override')).length > 0))
      throw new Refusal('malformed', 'State and block overrides are not built. Call without them.');
    const { from, to, value, data, input } = readObject(request, 'call');
    if (data && input && !readData(data, 'data').equals(readData(input, 'input')))
      throw new Refusal('malformed', 'The call has both data and input, and they differ. Give only one.');
    const fields = {
      to: readData(to ?? '', 'to', to ? 20 : 0),
      value: readQuantity(value ?? '0x0', 'value'),
      data: readData(input ?? data ?? '', 'data'),
    };
    if (fields.to.length > 0 && fields.data.length > CALL_DATA_BYTES_MAX) {
      throw new Refusal('too_large', `Call data has at most ${CALL_DATA_BYTES_MAX} bytes.`);
    }
    const { command, result } = decodeCall(fields);
    const caller = from ? addressOf(from) : ZERO_ADDRESS;
    const world = await worldAt(tag);
    if (command) await world.run(caller, command);
    return result(world, caller);
  }

  return {
    eth_call: async (params) => hex0x(await tryCall(params)),
    eth_estimateGas: (params) => tryCall(params).then(() => quantity(GAS_ESTIMATE)),
    eth_getBalance: async ([address, tag]) =>
      quantity((await (await stateAt(tag)).account(addressOf(address))).balance),
    async eth_getTransactionCount([address, tag]) {
      const account = addressOf(address);
      const { nonce } = await (await stateAt(tag)).account(account);
      sender.noteNonceQuery(account);
      return quantity(nonce);
    },
    eth_getCode: async ([address, tag]) => hex0x(await (await worldAt(tag)).trie.codeOf(addressOf(address))),
    eth_getStorageAt: async ([address, slot, tag]) =>
      hex0x(word(await (await stateAt(tag)).storage(addressOf(address), readSlot(slot)))),
    eth_getProof: async ([address, slots, tag]) =>
      proofToJson(
        await (await stateAt(tag)).prove(
          addressOf(address),
          readList(slots ?? [], 'storage keys', PROOF_SLOTS_MAX).map(readSlot),
        ),
      ),
  };
}
