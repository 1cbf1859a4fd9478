import type { Logger } from 'pino';
import { at } from '../../../base/collections.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import type { Issuers, LogServers } from '../../../cluster/log-servers.ts';
import type { LedgerRunner, Logs, Shard } from '../../../cluster/logs.ts';
import type { Peers } from '../../../cluster/peers.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import { messageShardOf } from '../../../events/messages.ts';
import type { Halts } from '../../../log/halts.ts';
import type { Ledger } from '../../../projections/ledger/ledger.ts';
import type { StreamPart } from '../../../projections/messages/rows.ts';

export type MessageDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  logs: Logs;
  servers: LogServers;
  issuers: Issuers;
  peers: Peers;
  halts: Halts;
};

export async function shardNamed({ logs }: MessageDeps, log: string): Promise<Shard<'messages'>> {
  const shard = (await logs.shardsOf('messages')).find(({ state }) => state.log === log);
  if (shard) return shard;
  throw new Refusal('not_found', `There is no messages log ${quote(log)}.`);
}

/** The partition's shard, with all that has been acknowledged through any node. */
export async function latestShardOf(
  { logs, ledgerRunner }: MessageDeps,
  part: StreamPart,
): Promise<Shard<'messages'>> {
  const shards = await logs.shardsOf('messages');
  const shard = at(shards, messageShardOf(part, shards.length));
  await Promise.all([ledgerRunner.sync(), shard.runner.sync()]);
  return shard;
}

export function followMessageLogs({ logs, servers, halts }: MessageDeps): Promise<unknown> {
  const followed = logs.shards.filter(
    ({ log, kind }) => kind.servedBy === 'validator' && (halts.has(log) || servers.isFollowedHere(log)),
  );
  return Promise.all(followed.map(({ runner }) => servers.follow(runner)));
}

/** It is also what a reader gets in the moment between a blank and this node's reading of its erasure. */
export function blankWithoutErasure(log: string, index: number): Refusal {
  return new Refusal(
    'unavailable',
    `A message in entry ${index} of log ${log} is blank, and this node has seen no erasure of it. Try again, and if this stays, run "skep audit".`,
  );
}
