import { keccak256, toBigInt } from '../../base/bytes.ts';
import { encode } from '../../codec/codec.ts';
import type { EffectOf } from '../../events/effects.ts';
import { CONTRACTS, STREAM_SLOTS } from '../../formats/ethereum/contracts.ts';
import { PUBLIC, userKeyOf } from '../../formats/keys/key-types.ts';
import type { ReaderChange, ReaderKey } from '../../formats/streams/encryption/reader-key.ts';
import { digestAfter, readerChange } from '../../formats/streams/encryption/reader-key.ts';
import type { LedgerState } from '../../rules/ledger/state.ts';
import { ownerOfStream } from '../../rules/ledger/streams/commands.ts';
import { joinedWordOf, readersDigestOf } from '../../rules/ledger/streams/readers.ts';
import type { Stream } from '../../rules/ledger/streams/registry.ts';
import { grantsWord, Registry, settingsWord, streamDetails } from '../../rules/ledger/streams/registry.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import type { StateTrie } from './state-trie.ts';

type StreamEffect = EffectOf<
  'StreamCreated' | 'StreamUpdated' | 'StreamDeleted' | 'StreamProtected' | 'PermissionsSet'
>;
type Settings = ReturnType<typeof settingsWord.unpack>;

/** How one stream's effects and readers change the state. */
export class RegistryWriter {
  private readonly registry: Registry;

  constructor(
    private readonly world: LedgerState & { trie: StateTrie },
    private readonly streamId: string,
  ) {
    this.registry = new Registry(world);
  }

  async evolve(effect: StreamEffect): Promise<void> {
    const before = await this.registry.settings(this.streamId);
    switch (effect.type) {
      case 'PermissionsSet':
        return this.setPermissions(effect, before);
      case 'StreamDeleted':
        return this.setSettings({ ...before, partitions: 0 });
      case 'StreamProtected':
        return this.protect(effect, before);
      default:
        return this.describe(effect, before);
    }
  }

  async join(reader: ReaderKey): Promise<void> {
    const { registry, streamId, world } = this;
    const [user, count] = [userKeyOf(reader.userId), STREAM_SLOTS.joinedCount(streamId)];
    if (!(await this.hasJoined(user))) await this.write(count, (await world.read('streams', count)) + 1n);
    await this.write(STREAM_SLOTS.joined(streamId, user), joinedWordOf(reader));
    const { subscribe: until } = await registry.grants((await registry.stream(streamId)) as Stream, user);
    await this.changeReaders(await registry.settings(streamId), { user, until, reader });
  }

  private async describe(
    effect: EffectOf<'StreamCreated' | 'StreamUpdated'>,
    before: Settings,
  ): Promise<void> {
    const { streamId, world } = this;
    const [idHash, isNew] = [keccak256(Buffer.from(streamId)), effect.type === 'StreamCreated'];
    if (before.generation === 0) await this.append(STREAM_SLOTS.streams, toBigInt(idHash));
    await world.trie.writeBytes(
      CONTRACTS.streams,
      STREAM_SLOTS.details(idHash),
      encode(streamDetails, effect),
    );
    if (isNew && (await new Directory(world).tenantWith(ownerOfStream(streamId))))
      await this.write(STREAM_SLOTS.hasStreams(ownerOfStream(streamId)), 1n);
    const after = {
      ...before,
      ...(isNew && { generation: before.generation + 1, encrypted: 0, retainMs: 0 }),
      partitions: effect.partitions,
      streamr: Number(effect.signatures === 'streamr'),
      quantumResistant: Number(effect.quantumResistant),
    };
    const changesReaders = after.encrypted && after.quantumResistant !== before.quantumResistant;
    await (changesReaders ? this.changeReaders(after) : this.setSettings(after));
  }

  private async protect(
    { encrypted, retainMs }: EffectOf<'StreamProtected'>,
    before: Settings,
  ): Promise<void> {
    const isListed = STREAM_SLOTS.isRetained(this.streamId);
    if (retainMs !== null && (await this.world.read('streams', isListed)) === 0n) {
      await this.append(STREAM_SLOTS.retained, toBigInt(keccak256(Buffer.from(this.streamId))));
      await this.write(isListed, 1n);
    }
    const after = { ...before, encrypted: Number(encrypted), retainMs: retainMs ?? 0 };
    await (after.encrypted > before.encrypted ? this.changeReaders(after) : this.setSettings(after));
  }

  private async setPermissions(effect: EffectOf<'PermissionsSet'>, settings: Settings): Promise<void> {
    const { registry, streamId } = this;
    const { user, subscribe: until } = effect;
    const history = STREAM_SLOTS.grants(streamId, user);
    const changesReaders =
      settings.encrypted &&
      (await this.hasJoined(user)) &&
      (await registry.grants((await registry.stream(streamId)) as Stream, user)).subscribe !== until;
    if ((await registry.history(history).length()) === 0)
      await this.append(STREAM_SLOTS.users(streamId), toBigInt(user));
    const { index } = this.world.entry;
    await this.append(history, grantsWord.pack({ ...effect, index, generation: settings.generation }));
    if (changesReaders) await this.changeReaders(settings, { user, until, reader: null });
  }

  /** Each change begins a new epoch, in which the validator refuses the keys of the earlier ones. */
  private async changeReaders(
    settings: Settings,
    what: Omit<ReaderChange, 'generation'> = { user: PUBLIC, until: 0, reader: null },
  ): Promise<void> {
    const { streamId, world } = this;
    const change = { ...what, generation: settings.generation };
    const slot = STREAM_SLOTS.readerChange(streamId, settings.keyEpoch);
    await world.trie.writeBytes(CONTRACTS.streams, slot, encode(readerChange, change));
    const digest = digestAfter(await readersDigestOf(world, streamId), change);
    await this.write(STREAM_SLOTS.readersDigest(streamId), toBigInt(digest));
    await this.setSettings({ ...settings, keyEpoch: settings.keyEpoch + 1 });
  }

  private async hasJoined(user: Buffer): Promise<boolean> {
    return (await this.world.read('streams', STREAM_SLOTS.joined(this.streamId, user))) !== 0n;
  }

  private setSettings(settings: Settings): Promise<void> {
    const { index } = this.world.entry;
    return this.append(STREAM_SLOTS.settings(this.streamId), settingsWord.pack({ ...settings, index }));
  }

  private append(history: Buffer, value: bigint): Promise<void> {
    return this.world.trie.append(CONTRACTS.streams, history, value);
  }

  private write(slot: Buffer, value: bigint): Promise<void> {
    return this.world.trie.write(CONTRACTS.streams, slot, value);
  }
}
