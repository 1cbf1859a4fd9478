import { keccak256, toBigInt } from '../../base/bytes.ts';
import { encode } from '../../codec/codec.ts';
import type { EffectOf } from '../../events/effects.ts';
import { CONTRACTS, STREAM_SLOTS } from '../../formats/ethereum/contracts.ts';
import { grantsWord, Registry, settingsWord, streamDetails } from '../../rules/ledger/registry.ts';
import type { LedgerState } from '../../rules/ledger/state.ts';
import type { StateTrie } from './state-trie.ts';

type StreamEffect = EffectOf<'StreamCreated' | 'StreamUpdated' | 'StreamDeleted' | 'PermissionsSet'>;

/** How each of the stream registry's effects changes the state. */
export async function evolveRegistry(
  world: LedgerState & { trie: StateTrie },
  effect: StreamEffect,
): Promise<void> {
  const { streamId } = effect;
  const {
    trie,
    entry: { index },
  } = world;
  const registry = new Registry(world);
  const before = await registry.settings(streamId);
  const append = (history: Buffer, value: bigint): Promise<void> =>
    trie.append(CONTRACTS.streams, history, value);

  if (effect.type === 'PermissionsSet') {
    const history = STREAM_SLOTS.grants(streamId, effect.user);
    if ((await registry.history(history).length()) === 0)
      await append(STREAM_SLOTS.users(streamId), toBigInt(effect.user));
    return append(history, grantsWord.pack({ ...effect, index, generation: before.generation }));
  }
  const history = STREAM_SLOTS.settings(streamId);
  if (effect.type === 'StreamDeleted')
    return append(history, settingsWord.pack({ ...before, index, partitions: 0 }));

  const idHash = keccak256(Buffer.from(streamId));
  if (before.generation === 0) await append(STREAM_SLOTS.streams, toBigInt(idHash));
  await trie.writeBytes(CONTRACTS.streams, STREAM_SLOTS.details(idHash), encode(streamDetails, effect));
  await append(
    history,
    settingsWord.pack({
      index,
      generation: before.generation + Number(effect.type === 'StreamCreated'),
      partitions: effect.partitions,
      streamr: Number(effect.signatures === 'streamr'),
      quantumResistant: Number(effect.quantumResistant),
    }),
  );
}
