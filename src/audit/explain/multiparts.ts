import { hex } from '../../base/bytes.ts';
import type { Part, VaultEvent } from '../../events/vaults.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import { hasPartNumber } from '../../formats/vaults/part-numbers.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { Trail } from './trail.ts';

type Upload = { vault: string; key: string; parts: Map<number, Part> };

/** Follows the multipart uploads that are open at each point of a vaults log. */
export class Multiparts {
  private readonly open = new Map<string, Upload>();

  /** `isWanted` picks the parts that are remembered. */
  constructor(
    private readonly trail: Trail,
    private readonly isWanted: (upload: { vault: string; key: string }, file?: Part) => boolean,
  ) {}

  /** The parts that were wanted and that no version took, with when they were released, or null if they are still kept. */
  readonly loose: { file: Part; releasedAt: number | null }[] = [];

  visit(
    header: EntryHeader,
    event: VaultEvent<'MultipartStarted' | 'PartStored' | 'MultipartAborted'>,
  ): void {
    const id = idOf(event.vaultId, event.multipartId);
    if (event.type === 'MultipartStarted')
      this.open.set(id, { vault: event.vault, key: event.key, parts: new Map() });
    const upload = this.open.get(id);
    if (!upload) return;
    const name = `multipart upload ${hex(event.multipartId)} of ${quoteObject(upload.vault, upload.key)}`;
    if (event.type === 'PartStored') {
      this.release(header, upload, (number) => number === event.number);
      if (!this.isWanted(upload, event.file)) return;
      upload.parts.set(event.number, event.file);
      if (!this.isWanted(upload))
        this.trail.say(header, `It was stored as part ${event.number} of the ${name}.`);
      return;
    }
    if (this.isWanted(upload) || upload.parts.size > 0)
      this.trail.say(header, `The ${name} ${event.type === 'MultipartStarted' ? 'began' : 'was aborted'}.`);
    if (event.type === 'MultipartStarted') return;
    this.release(header, upload, () => true);
    this.open.delete(id);
  }

  /** The wanted parts that this version takes. */
  complete(header: EntryHeader, { vaultId, versionId, partNumbers }: VaultEvent<'VersionStored'>): Part[] {
    const upload = this.open.get(idOf(vaultId, versionId));
    if (!upload) return [];
    this.open.delete(idOf(vaultId, versionId));
    this.release(header, upload, (number) => !hasPartNumber(partNumbers, number));
    return [...upload.parts.values()];
  }

  /** Call it after the last event. */
  finish(): void {
    for (const { parts } of this.open.values())
      for (const file of parts.values()) this.loose.push({ file, releasedAt: null });
  }

  private release({ time }: EntryHeader, { parts }: Upload, isReleased: (number: number) => boolean): void {
    for (const [number, file] of parts)
      if (isReleased(number) && parts.delete(number)) this.loose.push({ file, releasedAt: time });
  }
}

function idOf(vaultId: number, multipartId: Buffer): string {
  return `${vaultId}/${hex(multipartId)}`;
}
