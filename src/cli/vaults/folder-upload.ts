import { collect, mapAhead } from '../../base/collections.ts';
import { codeOf, isRefusal, quote, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { fileProblem } from '../../base/text/user-files.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import type { FolderScan, OpenedFile } from '../files/folder-scan.ts';
import type { LeftOut } from '../files/left-out.ts';
import { SourceChanged } from '../files/source-changes.ts';
import { READ_BYTES } from '../files/source-files.ts';
import { contentOfFile } from './local-content.ts';
import { metadataOfMode } from './object-modes.ts';
import type { ObjectSender } from './object-sender.ts';
import { hasSameBytes, meetsTerms } from './unchanged.ts';
import type { PlannedFile } from './upload-plan.ts';

const SMALL_FILES_AT_ONCE = 32;
const LARGE_FILES_AT_ONCE = 4;

/** `unchanged` means that this version was there already. */
export type StoredObject = Pick<ObjectReport, 'key' | 'versionId' | 'reference' | 'size' | 'retainUntil'> & {
  unchanged: boolean;
};

type Means = { skep: SkepClient; sender: ObjectSender; scan: FolderScan; hasher: Hasher };

/** Stores each file of a folder as an object, unless its key's current version is the same already. */
export class FolderUpload {
  readonly objects: StoredObject[] = [];
  /** The files that could not be read, or changed while they were. */
  readonly failed: LeftOut[] = [];
  private readonly current = new Map<string, ObjectReport>();

  constructor(
    private readonly means: Means,
    private readonly onBytes: (count: number) => void,
  ) {}

  /** One listing stands for a request for each key. Only the versions of this folder's keys are kept. */
  async compareWith(prefix: string, files: PlannedFile[]): Promise<void> {
    const { skep, sender } = this.means;
    const keys = new Set(files.map(({ key }) => key));
    for await (const object of skep.vaults.objects(sender.vault, { prefix }))
      if (keys.has(object.key)) this.current.set(object.key, object);
  }

  async store(files: PlannedFile[]): Promise<void> {
    const small = files.filter(({ size }) => size <= READ_BYTES);
    const large = files.filter(({ size }) => size > READ_BYTES);
    try {
      await collect(mapAhead(small, SMALL_FILES_AT_ONCE, (file) => this.storeFile(file)));
      await collect(mapAhead(large, LARGE_FILES_AT_ONCE, (file) => this.storeFile(file)));
    } catch (cause) {
      if (!isRefusal(cause)) throw cause;
      const progress = `${this.objects.length.toLocaleString('en')} of the folder's ${counted(files.length, 'file')}`;
      const remedy = `The vault has ${progress} for certain. Running the command again sends only the rest.`;
      throw new Refusal(cause.reason, `${cause.message} ${remedy}`, { cause });
    }
    this.objects.sort((one, other) => (one.key < other.key ? -1 : 1));
  }

  /** A fault of one file leaves it out. A refusal by the cluster ends the whole upload. */
  private async storeFile(planned: PlannedFile): Promise<void> {
    const { path } = planned;
    let file: OpenedFile | null = null;
    try {
      file = await this.means.scan.open(path);
      if (file) this.objects.push(await this.storeOpenFile(planned, file));
    } catch (cause) {
      if (cause instanceof SourceChanged)
        this.failed.push({ path, reason: `${cause.how} while the folder was read. See --allow-changes` });
      else if (isRefusal(cause))
        throw new Refusal(cause.reason, `Storing ${quote(path, 300)} failed. ${cause.message}`, { cause });
      else if (codeOf(cause)) this.failed.push({ path, reason: `it cannot be read: ${fileProblem(cause)}` });
      else throw cause;
    } finally {
      await file?.handle.close();
    }
  }

  private async storeOpenFile({ path, key }: PlannedFile, file: OpenedFile): Promise<StoredObject> {
    const { skep, sender, scan, hasher } = this.means;
    const content = await contentOfFile(file, path, scan.changes);
    const metadata = metadataOfMode(file.stats.mode);
    const stored = this.current.get(key);
    const unchanged =
      stored?.size === (content.size ?? file.stats.size) &&
      meetsTerms(stored, sender.terms, metadata) &&
      (await hasSameBytes(stored, content, { vaults: skep.vaults, hasher }));
    if (unchanged) this.onBytes(stored.size);
    const version = unchanged ? stored : await sender.send(key, content, metadata, this.onBytes);
    const { versionId, reference, size, retainUntil } = version;
    return { key, versionId, reference, size, retainUntil, unchanged };
  }
}
