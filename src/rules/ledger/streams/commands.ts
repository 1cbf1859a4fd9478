import { hex0x, keccak256, word } from '../../../base/bytes.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import { decode, type Value } from '../../../codec/codec.ts';
import { type CommandOf, PERMISSIONS, type Permission } from '../../../events/commands.ts';
import { STREAM_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { readBytesAt } from '../../../formats/ethereum/storage-layout.ts';
import { isAddressKey, KEY_TYPES, PUBLIC } from '../../../formats/keys/key-types.ts';
import { PARTITIONS_MAX } from '../../../formats/streams/message.ts';
import type { StateSlots } from '../history.ts';
import type { Execution } from '../state.ts';
import type { Stream } from './registry.ts';
import {
  type Grants,
  NEVER_EXPIRES,
  NO_GRANTS,
  permissionDenied,
  Registry,
  streamDetails,
  streamNotFound,
} from './registry.ts';

// Who may change the stream registry, and how.

const [RETAIN_MS_MIN, RETAIN_MS_MAX] = [1000, 100 * 366 * 86_400_000];

export function ownerOfStream(streamId: string): Buffer {
  return Buffer.from(streamId.slice(2, 42), 'hex');
}

export function streamIdOf(owner: Buffer, name: string): string {
  return `${hex0x(owner)}/${name.replace(/^\//, '')}`;
}

/** Takes an id with its address in either case, or a bare name as one of the owner's. */
export function resolveStreamId(text: string, owner: Buffer | null): string {
  const [, address, name = ''] = /^0x([0-9a-f]{40})(\/.*)$/is.exec(text) ?? [];
  if (address) return `0x${address.toLowerCase()}${name}`;
  if (owner) return streamIdOf(owner, text);
  throw new Refusal(
    'malformed',
    `${quote(text, 250)} is no stream id. Give its owner's address, a slash and its name.`,
  );
}

export async function createStream(
  execution: Execution,
  command: CommandOf<'CreateStream' | 'CreateProtectedStream'>,
): Promise<void> {
  const { state, sender } = execution;
  const { name, partitions, signatures, quantumResistant, description } = command;
  // No Unicode property, which could change between releases of Node.
  const isControl = (character: string): boolean =>
    character < ' ' || (character >= '\x7f' && character <= '\x9f');
  if (name === '' || name === '/' || [...name].some(isControl)) {
    throw new Refusal(
      'malformed',
      `${quote(name)} is no stream name. Give some text without control characters.`,
    );
  }
  requirePartitions(partitions);
  if (command.type === 'CreateProtectedStream') requireRetention(command.retainMs);
  const streamId = streamIdOf(sender, name);
  if (await new Registry(state).stream(streamId)) {
    throw new Refusal(
      'stream_exists',
      `The stream ${quote(streamId, 250)} exists already. Use it, or choose another name.`,
    );
  }
  await execution.emit({
    type: 'StreamCreated',
    streamId,
    partitions,
    signatures,
    quantumResistant,
    description,
  });
  if (command.type === 'CreateProtectedStream') {
    const { encrypted, retainMs } = command;
    await execution.emit({ type: 'StreamProtected', streamId, encrypted, retainMs });
  }
  await execution.emit({
    type: 'PermissionsSet',
    streamId,
    user: word(sender),
    ...withExpiry(NO_GRANTS, PERMISSIONS, NEVER_EXPIRES),
  });
}

export async function updateStream(execution: Execution, changes: CommandOf<'UpdateStream'>): Promise<void> {
  const stream = await permittedStream(execution, changes.streamId, 'edit');
  const partitions = changes.partitions ?? stream.partitions;
  requirePartitions(partitions);
  await execution.emit({
    type: 'StreamUpdated',
    streamId: stream.streamId,
    partitions,
    signatures: changes.signatures ?? stream.signatures,
    quantumResistant: changes.quantumResistant ?? stream.quantumResistant,
    description:
      changes.description ??
      (await detailsOf(execution.state, keccak256(Buffer.from(stream.streamId)))).description,
  });
}

/** It takes the permission to delete, because a shorter retention destroys messages. */
export async function setStreamRetention(
  execution: Execution,
  { streamId, retainMs }: CommandOf<'SetStreamRetention'>,
): Promise<void> {
  const { encrypted } = await permittedStream(execution, streamId, 'delete');
  requireRetention(retainMs);
  await execution.emit({ type: 'StreamProtected', streamId, encrypted, retainMs });
}

export async function deleteStream(
  execution: Execution,
  { streamId }: CommandOf<'DeleteStream'>,
): Promise<void> {
  await permittedStream(execution, streamId, 'delete');
  await execution.emit({ type: 'StreamDeleted', streamId });
}

/** A user needs no permission to give up its own. */
export async function changePermissions(
  execution: Execution,
  command: CommandOf<'GrantPermissions' | 'RevokePermissions'>,
): Promise<void> {
  const { streamId, user, permissions } = command;
  const expiry = command.type === 'GrantPermissions' ? (command.expiresAt ?? NEVER_EXPIRES) : 0;
  const isRenouncing = command.type === 'RevokePermissions' && user.equals(word(execution.sender));
  const stream = await permittedStream(execution, streamId, isRenouncing ? null : 'grant');
  if (command.type === 'GrantPermissions') {
    if (expiry * 1000 <= execution.state.entry.time)
      throw new Refusal(
        'malformed',
        'That expiry lies in the past. Give a later one, in seconds since 1970.',
      );
    if (stream.encrypted && user.equals(PUBLIC) && permissions.includes('subscribe'))
      throw new Refusal(
        'not_permitted',
        'An encrypted stream cannot be open to the public. Grant subscribe to each of its readers.',
      );
    if (
      !isAddressKey(user) &&
      permissions.some((permission) => permission !== 'publish' && permission !== 'subscribe')
    ) {
      throw new Refusal(
        'key_type_refused',
        `Only an ${KEY_TYPES[0]} key can manage a stream. Grant this key publish or subscribe.`,
      );
    }
  }
  const before = await new Registry(execution.state).grants(stream, user);
  await execution.emit({
    type: 'PermissionsSet',
    streamId,
    user,
    ...withExpiry(before, permissions, expiry),
  });
}

export async function detailsOf(state: StateSlots, idHash: Buffer): Promise<Value<typeof streamDetails>> {
  return decode(
    streamDetails,
    await readBytesAt(STREAM_SLOTS.details(idHash), (slot) => state.read('streams', slot)),
    'stream',
  );
}

function withExpiry(grants: Grants, permissions: readonly Permission[], expiry: number): Grants {
  return { ...grants, ...Object.fromEntries(permissions.map((permission) => [permission, expiry])) };
}

function requireRetention(retainMs: number | null): void {
  if (retainMs === null || (retainMs >= RETAIN_MS_MIN && retainMs <= RETAIN_MS_MAX)) return;
  throw new Refusal(
    'invalid_retention',
    'A stream keeps its messages for a second to 100 years, or for ever.',
  );
}

function requirePartitions(partitions: number): void {
  if (partitions >= 1 && partitions <= PARTITIONS_MAX) return;
  throw new Refusal(
    'invalid_partition',
    `A stream has from 1 to ${PARTITIONS_MAX} partitions, not ${partitions}.`,
  );
}

async function permittedStream(
  { state, sender }: Execution,
  streamId: string,
  permission: Permission | null,
): Promise<Stream> {
  const registry = new Registry(state);
  const stream = await registry.stream(streamId);
  if (!stream) throw streamNotFound(streamId);
  if (permission && (await registry.permittedUntil(stream, word(sender), permission)) <= state.entry.time) {
    throw permissionDenied(streamId, word(sender), permission);
  }
  return stream;
}
