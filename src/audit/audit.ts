import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { at } from '../collections.ts';
import type { NodeEvent } from '../events/catalogue.ts';
import { shardOf } from '../events/log-names.ts';
import { hex, hex0x } from '../formats/bytes.ts';
import { Ledger } from '../projections/ledger/ledger.ts';
import { Localstore } from '../projections/localstore/localstore.ts';
import { StampShard } from '../projections/stamps/stamp-shard.ts';
import { isCurrent } from '../rules/members.ts';
import type { Member } from '../rules/state.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { RocksStore } from '../storage/rocks-store.ts';
import { type AuditOptions, type Finding, LogAuditor, mismatches } from './log-auditor.ts';
import type { AuditSource } from './manifest.ts';

/** `compared` is false for a node that did not answer, whose log was replayed all the same. */
export type NodeReport = {
  overlay: string;
  gcSize: number;
  chunks: number;
  indexDigest: string;
  compared: boolean;
};

export type AuditReport = {
  ok: boolean;
  genesis: string | null;
  stateRoot: string | null;
  entries: number;
  nodes: NodeReport[];
  findings: Finding[];
};

/** Null stands for a shard whose log is broken, and so can vouch for nothing. */
type Shards = (StampShard | null)[];

/** Replays every log from genesis into scratch stores, and holds the results against the nodes' claims. */
export async function audit(source: AuditSource, options: AuditOptions = {}): Promise<AuditReport> {
  const auditor = new LogAuditor(source, await source.manifest(), options);
  return withScratchStore(async (store) => {
    const ledger = await Ledger.open(store);
    const nodes: NodeReport[] = [];
    if (await auditLedger(auditor, store, ledger, options.genesis)) {
      const shards: Shards = [];
      for (let index = 0; index < ledger.cluster.stampShards; index++) {
        const shard = new StampShard(store, ledger, index);
        shards.push((await auditor.replay(store, shard, ledger)) ? shard : null);
      }
      for (const member of ledger.roster.all) {
        const report = await withScratchStore((nodeStore) =>
          auditNode(auditor, nodeStore, { ledger, shards, member }),
        );
        if (isCurrent(member)) nodes.push(report);
      }
    }
    const { entries, findings } = auditor;
    const [genesis, stateRoot] =
      ledger.size > 0 ? [hex(ledger.genesis), hex0x(ledger.stateRoot)] : [null, null];
    return { ok: findings.length === 0, genesis, stateRoot, entries, nodes, findings };
  });
}

async function auditLedger(
  auditor: LogAuditor,
  store: KeyValueStore,
  ledger: Ledger,
  trusted: Buffer | undefined,
): Promise<boolean> {
  const { ledger: claim, genesis } = auditor.manifest;
  const isWhole = await auditor.replay(store, ledger, ledger, {
    claimedSize: claim.size,
    async check({ header: { index }, hash }) {
      const atGenesis = index === 0 ? mismatches({ genesis: hash }, { genesis }) : [];
      if (index === 0 && trusted && !trusted.equals(hash))
        atGenesis.push(`The genesis hash is ${hex(hash)}, not ${hex(trusted)}.`);
      return [
        ...atGenesis,
        ...(index + 1 === claim.size ? mismatches({ head: hash, stateRoot: ledger.stateRoot }, claim) : []),
      ];
    },
  });
  if (isWhole && ledger.size === 0) auditor.report(ledger.log, 0, 'The ledger has no genesis.');
  return isWhole && ledger.size > 0;
}

async function auditNode(
  auditor: LogAuditor,
  store: KeyValueStore,
  { ledger, shards, member }: { ledger: Ledger; shards: Shards; member: Member },
): Promise<NodeReport> {
  const localstore = await Localstore.open(store, ledger, member.overlay);
  const claim = auditor.manifest.logs.find(({ name }) => name === localstore.log)?.claim;
  const figures = (): { chunks: number; gcSize: number; indexDigest: Buffer } => {
    const {
      totals: { chunks, gcSize },
      indexDigest,
    } = localstore;
    return { chunks, gcSize, indexDigest };
  };
  let compared = false;
  await auditor.replay(store, localstore, ledger, {
    claimedSize: claim?.size,
    async check({ header, hash, events }) {
      const problems = (await Promise.all(events.map((event) => checkAgainstStamps(event, shards)))).flat();
      if (header.index + 1 !== claim?.size) return problems;
      compared = true;
      return [...problems, ...mismatches({ head: hash, ...figures() }, claim)];
    },
  });
  return { overlay: hex(member.overlay), ...figures(), indexDigest: hex(localstore.indexDigest), compared };
}

/** What a node's own rules cannot see, because it stands in a stamps log. */
async function checkAgainstStamps(event: NodeEvent, shards: Shards): Promise<string[]> {
  const shardFor = (batchId: Buffer): StampShard | null => at(shards, shardOf(batchId, shards.length));
  if (event.type === 'ChunksStored') {
    const slot = await shardFor(event.postage.batchId)?.findUnrecorded(event.postage);
    return slot ? [`Chunk ${hex(slot.address)} is stored under a slot that its batch never gave it.`] : [];
  }
  if (event.type !== 'UploadKept' && event.type !== 'UploadDropped') return [];
  const shard = shardFor(event.batchId);
  const due = event.type === 'UploadKept' ? 'completed' : 'abandoned';
  const isFounded = !shard || (await shard.upload(event.batchId, event.uploadId))?.status === due;
  return isFounded ? [] : [`Upload ${hex(event.uploadId)} is treated as ${due}, which it was not.`];
}

async function withScratchStore<T>(use: (store: KeyValueStore) => Promise<T>): Promise<T> {
  const directory = await mkdtemp(join(tmpdir(), 'skep-audit-'));
  try {
    const store = await RocksStore.open(directory);
    return await use(store).finally(() => store.close());
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}
