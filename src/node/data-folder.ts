import { closeSync, existsSync, openSync } from 'node:fs';
import { mkdir, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { tryLock } from 'fs-native-extensions';
import { account, decodeJson, hash32, text, uint, type Value } from '../events/codec.ts';
import { struct } from '../events/composite.ts';
import { hex } from '../formats/bytes.ts';
import { SigningKey } from '../formats/identity.ts';
import { messageOf, Refusal } from '../refusal.ts';
import { writeDurably } from '../storage/durable-file.ts';
import { fileRefusal, readTextFile } from '../user-files.ts';
import { readKeyFile } from './key-files.ts';

const FOLDER_VERSION = 1;

/** Which node of which cluster a folder belongs to. It outlives the projections. */
const identityRecord = struct({ version: uint, cluster: text(32), genesis: hash32, signer: account });

export type NodeIdentity = Omit<Value<typeof identityRecord>, 'version'>;

/** A generated key reaches the disk only through `save`, so that a refused start leaves nothing behind. */
export type FolderKey = { key: SigningKey; save(): Promise<void> };

/** A node's data folder, locked against a second node. The lock ends with the process. */
export class DataFolder {
  private constructor(
    readonly path: string,
    private readonly lock: number,
  ) {}

  static async lock(path: string): Promise<DataFolder> {
    let lock: number;
    try {
      await mkdir(path, { recursive: true, mode: 0o700 });
      lock = openSync(join(path, 'lock'), 'a+');
    } catch (cause) {
      throw fileRefusal('use the data folder', path, cause);
    }
    if (tryLock(lock)) return new DataFolder(path, lock);
    closeSync(lock);
    throw new Refusal(
      'bad_configuration',
      `Another Skep process is using ${path}. Stop it, or choose another --data-dir.`,
    );
  }

  static isNodeFolder(path: string): boolean {
    return existsSync(join(path, 'node.json'));
  }

  pathOf(part: 'chunks' | 'projections' | 'projections.new' | 'archive' | 'nats'): string {
    return join(this.path, part);
  }

  async hasChunks(): Promise<boolean> {
    return (await readdir(this.pathOf('chunks')).catch(() => [])).length > 0;
  }

  async key(name: 'node' | 'cluster', passwordFile?: string): Promise<FolderKey> {
    const path = join(this.path, 'keys', `${name}.key`);
    if (existsSync(path)) return { key: await readKeyFile(path, passwordFile), save: async () => {} };
    const secret = SigningKey.randomSecret();
    const save = async (): Promise<void> => {
      await mkdir(join(this.path, 'keys'), { recursive: true, mode: 0o700 });
      await writeDurably(path, `${hex(secret)}\n`);
    };
    return { key: new SigningKey(secret), save };
  }

  /** Null until the node has joined a cluster. */
  async identity(): Promise<NodeIdentity | null> {
    if (!DataFolder.isNodeFolder(this.path)) return null;
    const path = join(this.path, 'node.json');
    const content = await readTextFile(path, "node's identity");
    try {
      const json = JSON.parse(content);
      if (json.version > FOLDER_VERSION) throw new Error('A newer Skep wrote it. Upgrade this one.');
      return decodeJson(identityRecord, json, 'node');
    } catch (cause) {
      throw new Refusal('bad_configuration', `${path} cannot be used. ${messageOf(cause)}`, { cause });
    }
  }

  saveIdentity(identity: NodeIdentity): Promise<void> {
    const json = identityRecord.toJson({ ...identity, version: FOLDER_VERSION });
    return writeDurably(join(this.path, 'node.json'), `${JSON.stringify(json, null, 2)}\n`);
  }

  unlock(): void {
    closeSync(this.lock);
  }
}
