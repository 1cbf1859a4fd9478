import { quote, Refusal } from '../../../base/refusal.ts';
import { struct } from '../../../codec/composite.ts';
import type { Permission } from '../../../events/commands.ts';
import { description } from '../../../events/commands.ts';
import { STREAM_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { packedWord } from '../../../formats/ethereum/storage-layout.ts';
import { PUBLIC, showUserKey } from '../../../formats/keys/key-types.ts';
import type { Scheme } from '../../../formats/streams/message.ts';
import { streamId } from '../../../formats/streams/message.ts';
import type { StateSlots } from '../history.ts';
import { History } from '../history.ts';

// The stream registry's storage. Settings and grants keep their history, each change in one word, so
// that a short proof of the latest state shows what was allowed at any ledger index.

export const NEVER_EXPIRES = 2 ** 32 - 1;

/**
 * `generation` counts how often the id was created. A deleted stream has no partitions. `keyEpoch` counts the
 * changes to the readers of an encrypted stream. The last three are 0 under version 1 of the rules.
 */
export const settingsWord = packedWord({
  index: 6,
  generation: 4,
  partitions: 1,
  streamr: 1,
  quantumResistant: 1,
  encrypted: 1,
  retainMs: 6,
  keyEpoch: 4,
});
export const grantsWord = packedWord({
  index: 6,
  generation: 4,
  publish: 4,
  subscribe: 4,
  edit: 4,
  delete: 4,
  grant: 4,
});
export const streamDetails = struct({ streamId, description });

export type Stream = {
  streamId: string;
  generation: number;
  partitions: number;
  signatures: Scheme;
  quantumResistant: boolean;
  encrypted: boolean;
  /** The age at which messages are erased, or null. */
  retainMs: number | null;
  keyEpoch: number;
};
export type Grants = Record<Permission, number>;

export const NO_GRANTS: Grants = { publish: 0, subscribe: 0, edit: 0, delete: 0, grant: 0 };

/** The registry as it stood at one ledger index, by default the latest. */
export class Registry {
  constructor(
    private readonly state: StateSlots,
    private readonly ledgerIndex = Number.POSITIVE_INFINITY,
  ) {}

  async stream(streamId: string): Promise<Stream | null> {
    const { generation, partitions, streamr, quantumResistant, encrypted, retainMs, keyEpoch } =
      await this.settings(streamId);
    if (partitions === 0) return null;
    return {
      streamId,
      generation,
      partitions,
      signatures: streamr ? 'streamr' : 'skep',
      quantumResistant: quantumResistant === 1,
      encrypted: encrypted === 1,
      retainMs: retainMs || null,
      keyEpoch,
    };
  }

  /** Also of a stream that is deleted. */
  async settings(streamId: string): Promise<ReturnType<typeof settingsWord.unpack>> {
    return settingsWord.unpack(await this.current(STREAM_SLOTS.settings(streamId)));
  }

  /** A stream that is created again starts without the grants of its last life. */
  async grants(stream: Stream, userKey: Buffer): Promise<Grants> {
    const { index, generation, ...grants } = grantsWord.unpack(
      await this.current(STREAM_SLOTS.grants(stream.streamId, userKey)),
    );
    return generation === stream.generation ? grants : NO_GRANTS;
  }

  /** Until when, in milliseconds, the user has the permission, by itself or as one of the public. */
  async permittedUntil(stream: Stream, userKey: Buffer, permission: Permission): Promise<number> {
    const expiry = Math.max(
      (await this.grants(stream, userKey))[permission],
      (await this.grants(stream, PUBLIC))[permission],
    );
    return expiry === NEVER_EXPIRES ? Number.POSITIVE_INFINITY : expiry * 1000;
  }

  history(slot: Buffer): History {
    return new History(this.state, 'streams', slot);
  }

  private current(slot: Buffer): Promise<bigint> {
    return this.history(slot).at(this.ledgerIndex);
  }
}

export function streamNotFound(streamId: string): Refusal {
  return new Refusal(
    'stream_not_found',
    `There is no stream ${quote(streamId, 250)}. See "skep stream list", or create it.`,
  );
}

export function permissionDenied(streamId: string, userKey: Buffer, permission: Permission): Refusal {
  const who = userKey.equals(PUBLIC) ? 'The public' : showUserKey(userKey);
  return new Refusal(
    'permission_denied',
    `${who} lacks the ${permission} permission on ${quote(streamId, 250)}. Its owner gives it with "skep stream grant".`,
  );
}

/** `encrypted` and `retainMs` are left out where they are not set. */
export type StreamReport = Pick<Stream, 'streamId' | 'partitions' | 'signatures' | 'quantumResistant'> & {
  description: string;
  encrypted?: boolean;
  retainMs?: number | null;
};
/** Each permission is true, false, or the time at which it expires or expired. */
export type PermissionReport = { user: string } & Record<Permission, boolean | string>;
