import type { Codec, Value } from '../codec/codec.ts';
import type { Union } from '../codec/composite.ts';
import { effect } from '../events/effects.ts';
import type { ClusterParameters } from '../events/ledger.ts';
import { ledgerEvent } from '../events/ledger.ts';
import { nodeEvent, nodeLogName, overlayOfNodeLog } from '../events/localstore.ts';
import { erasingMessages, messageEvent } from '../events/messages.ts';
import { stampEvent } from '../events/stamps.ts';
import { vaultEvent } from '../events/vaults.ts';
import type { Erasing } from '../log/blanking.ts';
import type { Writers } from '../log/chain-check.ts';
import { LEDGER } from '../log/names.ts';
import type { Projection } from '../log/projection.ts';
import { mayBlank, mayWriteLedger, mayWriteOwnLog, mayWriteShard } from '../rules/writers.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import type { LedgerView } from './ledger/ledger-view.ts';
import { MessageShard } from './messages/message-shard.ts';
import { StampShard } from './stamps/stamp-shard.ts';
import { VaultShard } from './vaults/vault-shard.ts';

type Events = { type: string };

/**
 * `events.since` is the version of the rules from which on a cluster has logs of this kind. With `erasing`, its events
 * can be erased.
 */
type Kind = { events: Union<Events>; contents: string; erasing?: Erasing };

/** Its logs are named `<kind>-<number>`. Any member may write them, and two follow each. */
export type ShardedKind = Kind & {
  scope: 'shard';
  shards(cluster: ClusterParameters): number;
  /** The actor that follows these logs and appends to them. */
  servedBy: 'validator' | 'issuer';
  open(store: KeyValueStore, ledger: LedgerView, shard: number): Projection<Events>;
};

/** The cluster has one log of the scope `cluster`, and each member writes its own `<kind>-<overlay>`. */
export type LogKind = ShardedKind | (Kind & { scope: 'cluster' | 'member' });

/**
 * Every kind of log, in the order in which they rest on one another. Streams, followers, anchors,
 * archives, audits, exports, rebuilds and moves all go by this table. A projection calls its kind's rules.
 */
export const LOG_KINDS = {
  ledger: {
    scope: 'cluster',
    contents: 'genesis, members, token, batches, streams, vaults, tenants and anchors',
    events: ledgerEvent,
  },
  stamps: {
    scope: 'shard',
    contents: 'batch slots, uploads, pins and tags',
    events: stampEvent,
    shards: ({ stampShards }) => stampShards,
    servedBy: 'issuer',
    open: (store, ledger, shard) => new StampShard(store, ledger, shard),
  },
  messages: {
    scope: 'shard',
    contents: 'stream messages as they were signed, their wrapped keys and their erasures',
    events: messageEvent,
    erasing: erasingMessages,
    shards: ({ messageShards }) => messageShards,
    servedBy: 'validator',
    open: (store, ledger, shard) => new MessageShard(store, ledger, shard),
  },
  vaults: {
    scope: 'shard',
    contents: 'the versions, locks and erasures of objects, and their chunks',
    events: vaultEvent,
    shards: ({ stampShards }) => stampShards,
    servedBy: 'issuer',
    open: (store, ledger, shard) => new VaultShard(store, ledger, shard),
  },
  node: {
    scope: 'member',
    contents: "one member's chunks and sync",
    events: nodeEvent,
  },
} as const satisfies Record<string, LogKind>;

export type KindName = keyof typeof LOG_KINDS;
export type ShardedKindName = {
  [Name in KindName]: (typeof LOG_KINDS)[Name] extends ShardedKind ? Name : never;
}[KindName];
export type SkepEvent = Value<(typeof LOG_KINDS)[KindName]['events']>;

const KINDS = Object.entries(LOG_KINDS) as [KindName, LogKind][];
const SUFFIXES = { cluster: /^$/, shard: /^-(0|[1-9]\d{0,2})$/, member: /^-[0-9a-f]{64}$/ };

/** A ledger command counts as its effects too. */
export const EVENT_TYPES: string[] = [...KINDS.flatMap(([, { events }]) => events.types), ...effect.types];

/** Null for a name that no log can have. */
export function kindOf(log: string): (LogKind & { name: KindName }) | null {
  const found = KINDS.find(
    ([name, { scope }]) => log.startsWith(name) && SUFFIXES[scope].test(log.slice(name.length)),
  );
  return found ? { ...found[1], name: found[0] } : null;
}

export function eventCodecOf(log: string): Codec<SkepEvent> | null {
  return (kindOf(log)?.events as Codec<SkepEvent> | undefined) ?? null;
}

/** A cluster under one version of the rules. */
export type ClusterUnder = { cluster: ClusterParameters; rulesVersion: number };
export type ShardLog = { log: string; kindName: ShardedKindName; kind: ShardedKind; shard: number };

export function shardLogsOf({ cluster, rulesVersion }: ClusterUnder): ShardLog[] {
  return KINDS.flatMap(([name, kind]) => {
    if (kind.scope !== 'shard' || kind.events.since > rulesVersion) return [];
    const kindName = name as ShardedKindName;
    return Array.from({ length: kind.shards(cluster) }, (_, shard) => ({
      log: `${name}-${shard}`,
      kindName,
      kind,
      shard,
    }));
  });
}

export function shardLogNames(cluster: ClusterUnder): string[] {
  return shardLogsOf(cluster).map(({ log }) => log);
}

/** The ledger, the shards, and the logs of these members, in the order of the table. */
export function logNamesOf(cluster: ClusterUnder, members: readonly { overlay: Buffer }[]): string[] {
  return [LEDGER, ...shardLogNames(cluster), ...members.map(({ overlay }) => nodeLogName(overlay))];
}

/** Who may sign the log's entries, for a node that checks them without following the log. */
export function writersOf(ledger: LedgerView, log: string): Writers {
  const kind = kindOf(log);
  return {
    mayWrite(signer, ledgerIndex) {
      const members = ledger.rosterAt(ledgerIndex);
      if (kind?.scope === 'cluster') return mayWriteLedger(ledger.cluster, members, signer);
      return kind?.scope === 'shard'
        ? mayWriteShard(members, signer)
        : mayWriteOwnLog(overlayOfNodeLog(log), members, signer);
    },
    ...(kind?.erasing && { mayBlank: (signer) => mayBlank(ledger.roster.all, signer) }),
  };
}
