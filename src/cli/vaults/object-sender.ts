import { lookup } from 'mime-types';
import { asValue, isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
import type { ObjectData, PutObjectOptions } from '../../client/vaults/object-upload.ts';
import type { Vaults } from '../../client/vaults/vaults.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import type { ObjectReport, VaultReport } from '../../formats/vaults/reports.ts';
import type { RetentionMode } from '../../formats/vaults/retention.ts';
import { counting } from '../terminal/byte-progress.ts';
import { note } from '../terminal/output.ts';
import type { LocalContent } from './local-content.ts';

/** What the user asks of every object of one `put`. */
export type Terms = {
  encrypt?: boolean;
  redundancy?: RedundancyLevel | undefined;
  until?: Date;
  mode?: RetentionMode;
  hold?: boolean;
  contentType?: string;
};

/** Long enough for a log to elect a leader, or for a shard to move to another node. */
const RETRY_MS = 15_000;

/** Stores the objects of one `put` in one vault. */
export class ObjectSender {
  constructor(
    private readonly vaults: Vaults,
    readonly vault: string,
    readonly terms: Terms,
  ) {}

  async findVault(): Promise<VaultReport | null> {
    const found = await this.vaults.show(this.vault).catch(asValue);
    return isRefusal(found, 'vault_not_found') ? null : orThrow(found);
  }

  /** Makes the vault if it is missing. If `work` then fails with nothing stored, the vault goes again. */
  async withVault<T>(work: (vault: VaultReport, isNew: boolean) => Promise<T>): Promise<T> {
    const { vaults, vault } = this;
    const found = await this.findVault();
    if (found) return work(found, false);
    const made = await vaults.create(vault).catch(asValue);
    if (made instanceof Refusal) {
      if (made.reason !== 'vault_exists') throw made;
      // Another put has just made it, unless it is another tenant's.
      return work(await vaults.show(vault).catch(() => Promise.reject(made)), false);
    }
    note(`Made the vault ${vault}, since there was none. It keeps every version.`);
    try {
      return await work(made, true);
    } catch (error) {
      // The node deletes only a vault that is empty, so this can lose nothing.
      if (!isRefusal(await vaults.delete(vault).catch(asValue)))
        note(`Deleted the vault ${vault} again, since nothing was stored in it.`);
      throw error;
    }
  }

  /** `onBytes` hears of each byte once, however often it is sent. */
  async send(
    key: string,
    { data, size }: LocalContent,
    metadata: Record<string, string>,
    onBytes: (count: number) => void,
  ): Promise<ObjectReport> {
    const { encrypt, redundancy, until, mode, hold, contentType } = this.terms;
    const options: PutObjectOptions = {
      size,
      metadata,
      encrypt,
      redundancy,
      mode,
      retainUntil: until,
      legalHold: hold,
      contentType: contentType ?? (lookup(`/${key}`) || undefined),
      retryMs: RETRY_MS,
    };
    const report = await this.vaults.put(this.vault, key, withProgress(data, onBytes), options);
    if (Buffer.isBuffer(data)) onBytes(data.length);
    return report;
  }
}

function withProgress(data: LocalContent['data'], onBytes: (count: number) => void): ObjectData {
  if (Buffer.isBuffer(data)) return data;
  if (typeof data !== 'function') return counting(() => data, onBytes);
  let furthest = 0;
  return () => {
    let sent = 0;
    return counting(data, (count) => {
      sent += count;
      onBytes(Math.max(0, sent - furthest));
      furthest = Math.max(furthest, sent);
    });
  };
}
