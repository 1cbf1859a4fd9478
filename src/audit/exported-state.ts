import { nodeLogName } from '../events/localstore.ts';
import { isVaultLog } from '../events/vaults.ts';
import type { LogArchive } from '../log/log-archive.ts';
import type { Projection } from '../log/projection.ts';
import { Replayer } from '../log/replayer.ts';
import { Ledger } from '../projections/ledger/ledger.ts';
import { Localstore } from '../projections/localstore/localstore.ts';
import { shardLogsOf } from '../projections/log-kinds.ts';
import { erasuresOf } from '../rules/ledger/logs.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { LiveStamps } from './live-stamps.ts';
import type { Manifest } from './manifest.ts';
import { withScratchStore } from './scratch.ts';

/** An export's logs, and where they end. Its tables reach further after an export that was cut off. */
export type ExportedLogs = { logs: LogArchive; index: { manifest: Manifest } };

export function exportedLength({ index }: Pick<ExportedLogs, 'index'>, log: string): number {
  return index.manifest.logs.find(({ name }) => name === log)?.messages ?? 0;
}

export function withExportedLedger<T>(
  exported: ExportedLogs,
  use: (ledger: Ledger) => Promise<T>,
): Promise<T> {
  return withScratchStore(async (store) => {
    const ledger = await Ledger.open(store);
    await replay(exported, store, ledger, ledger);
    return use(ledger);
  });
}

/** Replays the vaults logs, and those stamps logs that have erasures. */
export function withExportedStamps<T>(
  exported: ExportedLogs,
  ledger: Ledger,
  use: (liveStamps: LiveStamps) => Promise<T>,
): Promise<T> {
  return withScratchStore(async (store) => {
    for (const { log, kind, shard } of shardLogsOf(ledger))
      if (isVaultLog(log) || (await erasuresOf(ledger, log)) > 0)
        await replay(exported, store, kind.open(store, ledger, shard), ledger);
    return use(new LiveStamps(store));
  });
}

/** What one member held when the export was made. It is empty for a member that the export does not know. */
export function withExportedLocalstore<T>(
  exported: ExportedLogs,
  ledger: Ledger,
  overlay: Buffer,
  use: (localstore: Localstore) => Promise<T>,
): Promise<T> {
  return withScratchStore(async (store) => {
    const localstore = await Localstore.open(store, ledger, overlay);
    if (exportedLength(exported, nodeLogName(overlay)) > 0) await replay(exported, store, localstore, ledger);
    return use(localstore);
  });
}

/** Up to the first broken entry. Judging that is the audit's work. */
async function replay<Event extends { type: string }>(
  exported: ExportedLogs,
  store: KeyValueStore,
  projection: Projection<Event>,
  ledger: Ledger,
): Promise<void> {
  const replayer = await Replayer.open(store, projection, ledger);
  for await (const message of exported.logs.read(projection.log, 0, exportedLength(exported, projection.log)))
    if ((await replayer.accept(message)).kind === 'broken') return;
}
