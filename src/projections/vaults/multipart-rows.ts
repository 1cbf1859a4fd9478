import { encode } from '../../codec/codec.ts';
import type { Part } from '../../events/vaults.ts';
import { packPartNumbers, unpackPartNumbers } from '../../formats/vaults/part-numbers.ts';
import type { Multipart, StoredPart } from '../../rules/vaults/multipart.ts';
import { multipartRecord, partRecord } from '../../rules/vaults/multipart.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { listedMultipart, readMultipart, readParts, vaultKeys } from './rows.ts';

/** One vault's multipart uploads, and the parts of its versions, while an entry is applied. */
export class MultipartRows {
  constructor(
    private readonly rows: RowDraft,
    private readonly vaultId: number,
  ) {}

  get(multipartId: Buffer): Promise<Multipart | null> {
    return readMultipart(this.rows, this.vaultId, multipartId);
  }

  start(multipart: Multipart): void {
    const { key, multipartId } = multipart;
    this.rows.set(
      vaultKeys.multipartByKey(this.vaultId, key, multipartId),
      encode(listedMultipart, multipart),
    );
    this.put(multipart);
  }

  part({ multipartId }: Multipart, number: number): Promise<StoredPart | null> {
    return readRow(this.rows, vaultKeys.openPart(this.vaultId, multipartId, number), partRecord);
  }

  parts(multipart: Multipart): Promise<StoredPart[]> {
    return readParts(this.rows, this.partKeysOf(multipart));
  }

  setPart(multipart: Multipart, part: StoredPart): void {
    this.rows.set(
      vaultKeys.openPart(this.vaultId, multipart.multipartId, part.number),
      encode(partRecord, part),
    );
    const partNumbers = packPartNumbers([...unpackPartNumbers(multipart.partNumbers), part.number]);
    this.put({ ...multipart, partNumbers, activeAt: part.storedAt });
  }

  /** `kept` become the parts of the version with the upload's id. */
  end(multipart: Multipart, kept: readonly StoredPart[]): void {
    const { rows, vaultId } = this;
    const { key, multipartId } = multipart;
    for (const partKey of this.partKeysOf(multipart)) rows.set(partKey, null);
    for (const [index, part] of kept.entries())
      rows.set(vaultKeys.versionPart(vaultId, multipartId, index), encode(partRecord, part));
    rows.set(vaultKeys.multipartByKey(vaultId, key, multipartId), null);
    rows.set(vaultKeys.multipart(vaultId, multipartId), null);
  }

  /** All the files that a version consists of, in order. */
  async filesOf({ file, partList, versionId }: Version): Promise<Part[]> {
    if (!partList) return file ? [file] : [];
    const keys = Array.from({ length: partList.count }, (_, index) =>
      vaultKeys.versionPart(this.vaultId, versionId, index),
    );
    return (await readParts(this.rows, keys)).map((part) => part.file);
  }

  private partKeysOf({ multipartId, partNumbers }: Multipart): Buffer[] {
    return unpackPartNumbers(partNumbers).map((number) =>
      vaultKeys.openPart(this.vaultId, multipartId, number),
    );
  }

  private put(multipart: Multipart): void {
    this.rows.set(
      vaultKeys.multipart(this.vaultId, multipart.multipartId),
      encode(multipartRecord, multipart),
    );
  }
}
