// Makes one write, sync, rename or truncation fail, by wrapping `node:fs/promises` and its file handles.
// Callback and synchronous calls, RocksDB and nats-server pass it by.
import { existsSync, fstatSync, readFileSync, statSync } from 'node:fs';
import promises from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { dirname, resolve } from 'node:path';
import { VolatileFiles } from './volatile-files.js';

const real = { ...promises };

/**
 * A plan has these fields, of which only the first is needed:
 * - `under`: the folder whose files are watched.
 * - `only`: the source of a pattern. Other paths are left alone.
 * - `kinds`: which of `write`, `sync`, `folder-sync`, `rename` and `truncate` are counted. By default, all.
 * - `at`: the number of the counted operation that fails, from 1. Without it they are only listed.
 * - `fault`: an error code, by default `EIO`. With `short`, a write takes half of its bytes instead.
 */
export class FailingDisk {
  /** Each counted operation, as `KIND PATH` with the path relative to `under`. */
  operations = [];
  /** The operation that was made to fail, once it has. */
  failed = null;
  #files = new VolatileFiles();

  /** Watches this process until `cutPower` or `remove`. `onFailure` is called just before the failure. */
  constructor(plan, onFailure = () => {}) {
    Object.assign(this, { plan, onFailure });
    for (const name of ['open', 'writeFile', 'appendFile', 'rename', 'truncate', 'mkdir'])
      promises[name] = (path, ...rest) =>
        this.#watches(path) ? this[name](resolve(path), ...rest) : real[name](path, ...rest);
    syncBuiltinESMExports();
  }

  /** Throws away all that was not synced, and stops watching. */
  cutPower() {
    this.#files.loseUnsynced();
    this.remove();
  }

  remove() {
    this.#files.close();
    Object.assign(promises, real);
    syncBuiltinESMExports();
  }

  async open(path, flags = 'r', mode = undefined) {
    const isNew = !existsSync(path);
    const handle = await real.open(path, flags, mode);
    if (isNew) this.#files.created(path);
    if (fstatSync(handle.fd).isDirectory())
      this.#wrapSyncs(handle, 'folder-sync', path, () => this.#files.beginFolderSync(path));
    else if (flags !== 'r') this.#wrapFile(handle, path);
    return handle;
  }

  async writeFile(path, content, options) {
    const handle = await this.open(path, options?.flag ?? 'w', options?.mode);
    try {
      await handle.writeFile(content);
      if (options?.flush) await handle.sync();
    } finally {
      await handle.close();
    }
  }

  appendFile(path, content, options) {
    return this.writeFile(path, content, { flag: 'a', ...options });
  }

  async rename(from, to) {
    if (this.#fails('rename', resolve(to))) throw this.#error('rename');
    const replaced = statSync(to, { throwIfNoEntry: false })?.isFile() ? readFileSync(to) : null;
    await real.rename(from, to);
    this.#files.renamed(from, resolve(to), replaced);
  }

  async truncate(path, length) {
    const handle = await this.open(path, 'r+');
    await handle.truncate(length).finally(() => handle.close());
  }

  async mkdir(path, options) {
    const missing = [];
    for (let folder = path; !existsSync(folder); folder = dirname(folder)) missing.unshift(folder);
    const first = await real.mkdir(path, options);
    for (const folder of missing) if (this.#watches(folder)) this.#files.created(folder);
    return first;
  }

  #wrapFile(handle, path) {
    const file = this.#files.track(path);
    this.#files.truncated(file);
    const [write, truncate] = [handle.write.bind(handle), handle.truncate.bind(handle)];
    const writeAt = async (bytes, position) => {
      const fails = this.#fails('write', path);
      if (fails && this.plan.fault !== 'short') throw this.#error('write');
      // Without a position, the writers that are tested only ever add to the end.
      const start = position ?? fstatSync(handle.fd).size;
      const length = fails ? Math.ceil(bytes.length / 2) : bytes.length;
      const { bytesWritten } = await write(bytes, 0, length, position);
      file.dirty.push({ start, length: bytesWritten });
      return { bytesWritten };
    };
    handle.write = (content, offset, length, position) => {
      if (typeof content === 'string') return writeAt(Buffer.from(content), offset);
      return writeAt(content.subarray(offset ?? 0).subarray(0, length ?? undefined), position);
    };
    handle.writev = (pieces, position) => writeAt(Buffer.concat(pieces), position);
    handle.writeFile = async (content) => {
      const isWhole = typeof content === 'string' || ArrayBuffer.isView(content);
      for await (const piece of isWhole ? [content] : content) {
        for (let rest = Buffer.from(piece); rest.length > 0; )
          rest = rest.subarray((await writeAt(rest)).bytesWritten);
      }
    };
    handle.appendFile = handle.writeFile;
    handle.truncate = async (length) => {
      if (this.#fails('truncate', path)) throw this.#error('ftruncate');
      await truncate(length);
      this.#files.truncated(file);
    };
    this.#wrapSyncs(handle, 'sync', path, () => this.#files.beginSync(file));
  }

  /** The real sync is left out, since only `cutPower` decides what survives. */
  #wrapSyncs(handle, kind, path, begin) {
    handle.sync = async () => {
      const finish = begin();
      const fails = this.#fails(kind, path);
      await new Promise(setImmediate);
      if (fails) throw this.#error('fsync');
      finish();
    };
    handle.datasync = handle.sync;
  }

  #watches(path) {
    if (typeof path !== 'string' || !`${resolve(path)}/`.startsWith(`${this.plan.under}/`)) return false;
    return new RegExp(this.plan.only ?? '').test(path) || this.#isFolder(path);
  }

  #isFolder(path) {
    return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
  }

  #fails(kind, path) {
    const { under, only = '', kinds = [kind], at } = this.plan;
    if (!kinds.includes(kind) || !new RegExp(only).test(path)) return false;
    const operation = `${kind} ${path.slice(under.length + 1) || '.'}`;
    if (this.operations.push(operation) !== at) return false;
    this.failed = operation;
    this.onFailure();
    return true;
  }

  #error(syscall) {
    const code = (this.plan.fault ?? 'short') === 'short' ? 'EIO' : this.plan.fault;
    return Object.assign(new Error(`${code}: the disk failed, ${syscall}`), { code, syscall });
  }
}

/** The faults worth trying for operations that a run without faults has listed: each fails, each write is short. */
export function faultsOf(operations) {
  return operations.flatMap((operation, index) =>
    (operation.startsWith('write ') ? ['EIO', 'short'] : ['EIO']).map((fault) => ({ at: index + 1, fault })),
  );
}
