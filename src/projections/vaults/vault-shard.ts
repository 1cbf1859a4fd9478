import { collect } from '../../base/collections.ts';
import { decode } from '../../codec/codec.ts';
import type { VaultEvent } from '../../events/vaults.ts';
import { vaultEvent, vaultLogName } from '../../events/vaults.ts';
import { UPLOAD_ID_BYTES } from '../../formats/swarm/stamp.ts';
import type { EntryContext, Projection } from '../../log/projection.ts';
import type { VaultContent } from '../../rules/vaults/contents.ts';
import { contentRecord } from '../../rules/vaults/contents.ts';
import type { EventPlace, Version } from '../../rules/vaults/versions.ts';
import { eventPlace } from '../../rules/vaults/versions.ts';
import { mayWriteShard } from '../../rules/writers.ts';
import type { KeyValueReader, KeyValueStore } from '../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES, numberBytes, readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { readCurrent, scanVersions, VAULT_SPACES, vaultKeys } from './rows.ts';
import { VaultsDraft } from './vaults-draft.ts';

/** The projection of one vaults log: the versions of its vaults, and the uploads that hold their chunks. */
export class VaultShard implements Projection<VaultEvent, VaultsDraft> {
  readonly log: string;
  readonly codec = vaultEvent;

  constructor(
    readonly store: KeyValueStore,
    private readonly ledger: LedgerView,
    readonly shard: number,
  ) {
    this.log = vaultLogName(shard);
  }

  mayWrite(signer: Buffer, ledgerIndex: number): boolean {
    return mayWriteShard(this.ledger.rosterAt(ledgerIndex), signer);
  }

  begin(rows: RowDraft, entry: EntryContext): VaultsDraft {
    return new VaultsDraft(rows, entry, { store: this.store, ledger: this.ledger, shard: this.shard });
  }

  async contents(uploadIds: readonly Buffer[]): Promise<(VaultContent | null)[]> {
    const values = await this.store.getMany(uploadIds.map((id) => vaultKeys.content(this.shard, id)));
    return values.map((value) => value && decode(contentRecord, value, 'content'));
  }

  async *allContents(): AsyncGenerator<{ uploadId: Buffer; content: VaultContent }> {
    for await (const { key, value } of this.store.scan({ prefix: keyOf(VAULT_SPACES.content, this.shard) }))
      yield { uploadId: key.subarray(-UPLOAD_ID_BYTES), content: decode(contentRecord, value, 'content') };
  }

  async *openUploadIds(): AsyncGenerator<Buffer> {
    for await (const { key } of this.store.scan({ prefix: keyOf(VAULT_SPACES.openContent, this.shard) }))
      yield key.subarray(-UPLOAD_ID_BYTES);
  }

  /** The event that lists one page of an upload's chunks. Null after the last. */
  placeOfPage(uploadId: Buffer, page: number): Promise<EventPlace | null> {
    return readRow(this.store, vaultKeys.contentPage(this.shard, uploadId, page), eventPlace);
  }

  /** The uploads that were released, from the n-th on. */
  async releases(from: number, limit: number): Promise<Buffer[]> {
    const prefix = keyOf(VAULT_SPACES.release, this.shard);
    return (await collect(this.store.scan({ prefix, start: numberBytes(from), limit }))).map(
      ({ value }) => value,
    );
  }

  /** The key's latest version, which may be a delete marker. */
  async latest(vaultId: number, key: string): Promise<Version | null> {
    const { store } = this;
    return (
      (await readCurrent(store, vaultId, key)) ??
      (await collect(scanVersions(store, 'version', { vaultId, key, limit: 1 })))[0] ??
      null
    );
  }
}

/** Whether any retention that this store knows of ends after one time, and by another. */
export async function endsRetention(store: KeyValueReader, after: number, by: number): Promise<boolean> {
  const scan = { prefix: keyOf(VAULT_SPACES.retentionEnd), start: numberBytes(after + 1), limit: 1 };
  const [next] = await collect(store.scan(scan));
  return next !== undefined && next.key.readUIntBE(1, NUMBER_BYTES) <= by;
}
