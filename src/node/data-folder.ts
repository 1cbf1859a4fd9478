import { closeSync, existsSync, openSync } from 'node:fs';
import { readdir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { hex } from '../base/bytes.ts';
import { tryLock } from '../base/native/packages.ts';
import { codeOf, isRefusal, messageOf, Refusal } from '../base/refusal.ts';
import { fileRefusal, readTextFile } from '../base/text/user-files.ts';
import { account, decodeJson, hash32, text, uint, type Value } from '../codec/codec.ts';
import { struct } from '../codec/composite.ts';
import { SigningKey } from '../formats/keys/identity.ts';
import { RULES_VERSION_NEWEST } from '../rules/ledger/versions.ts';
import { makeDirectory, syncExisting, writeDurably } from '../storage/durable-file.ts';
import { loadRocksDB } from '../storage/rocks-library.ts';
import { readKeyFile } from './config/key-files.ts';

/**
 * Which node of which cluster a folder belongs to. It outlives the projections. `version` is that of the
 * rules in force, so that a Skep which does not know them leaves the folder alone.
 */
const identityRecord = struct({ version: uint, cluster: text(32), genesis: hash32, signer: account });

export type NodeIdentity = Value<typeof identityRecord>;

/** A generated key reaches the disk only through `save`, so that a refused start leaves nothing behind. */
export type FolderKey = { key: SigningKey; save(): Promise<void> };

type Part =
  | 'chunks'
  | 'projections'
  | 'projections.new'
  | 'projections.old'
  | 'archive'
  | 'nats'
  | 'set-aside'
  | 'node.json'
  | 'node-log.json'
  | 'restoring'
  | 'restored';

export class FolderInUse extends Refusal {}

/** A node's data folder, locked against a second node. The lock ends with the process. */
export class DataFolder {
  private constructor(
    readonly path: string,
    private readonly lock: number,
  ) {}

  /** For anything but a restore. It refuses a folder whose restore broke off, since that lacks data. */
  static async lock(path: string): Promise<DataFolder> {
    const folder = await DataFolder.lockForRestore(path);
    const { unfinishedRestore } = folder;
    if (unfinishedRestore) {
      folder.unlock();
      throw unfinishedRestore;
    }
    // From now on the folder may come to hold more than the export that it was restored from.
    await rm(folder.pathOf('restored'), { force: true });
    return folder;
  }

  static async lockForRestore(path: string): Promise<DataFolder> {
    // A system that cannot run RocksDB is refused before anything in the folder changes.
    loadRocksDB();
    let lock: number;
    try {
      await makeDirectory(path);
      lock = openSync(join(path, 'lock'), 'a+');
    } catch (cause) {
      throw fileRefusal('use the data folder', path, isRefusal(cause) ? cause.cause : cause);
    }
    if (tryLock(lock)) return new DataFolder(path, lock);
    closeSync(lock);
    throw new FolderInUse(
      'bad_configuration',
      `Another Skep process is using ${path}. Stop it, or choose another --data-dir.`,
    );
  }

  static isNodeFolder(path: string): boolean {
    return existsSync(join(path, 'node.json'));
  }

  get unfinishedRestore(): Refusal | null {
    if (!existsSync(this.pathOf('restoring'))) return null;
    return new Refusal(
      'bad_configuration',
      `The restore into ${this.path} did not finish. Run the same "skep restore" again.`,
    );
  }

  pathOf(part: Part): string {
    return join(this.path, part);
  }

  async hasChunks(): Promise<boolean> {
    const path = this.pathOf('chunks');
    const files = await readdir(path).catch((cause) =>
      codeOf(cause) === 'ENOENT' ? [] : Promise.reject(fileRefusal('read', path, cause)),
    );
    return files.length > 0;
  }

  async key(name: 'node' | 'cluster', passwordFile?: string): Promise<FolderKey> {
    const path = join(this.path, 'keys', `${name}.key`);
    if (existsSync(path))
      return { key: await readKeyFile(path, passwordFile), save: () => syncExisting(path) };
    const secret = SigningKey.randomSecret();
    const save = async (): Promise<void> => {
      await makeDirectory(dirname(path));
      await writeDurably(path, `${hex(secret)}\n`);
    };
    return { key: new SigningKey(secret), save };
  }

  /** Null until the node has joined a cluster. */
  async identity(): Promise<NodeIdentity | null> {
    if (!DataFolder.isNodeFolder(this.path)) return null;
    const path = this.pathOf('node.json');
    const content = await readTextFile(path, "node's identity");
    try {
      const json = JSON.parse(content);
      if (json.version > RULES_VERSION_NEWEST) throw new Error('A newer Skep wrote it. Upgrade this one.');
      return decodeJson(identityRecord, json, 'node');
    } catch (cause) {
      throw new Refusal('bad_configuration', `${path} cannot be used. ${messageOf(cause)}`, { cause });
    }
  }

  saveIdentity(identity: NodeIdentity): Promise<void> {
    const json = identityRecord.toJson(identity);
    return writeDurably(this.pathOf('node.json'), `${JSON.stringify(json, null, 2)}\n`);
  }

  unlock(): void {
    closeSync(this.lock);
  }
}
