// What a disk would still hold after a power cut, for the files that `failing-disk.js` watches.
import * as fs from 'node:fs';
import { dirname } from 'node:path';

/** Tracks which bytes and names have been synced. Deletions and truncations count as durable at once. */
export class VolatileFiles {
  /** By inode. Each is held open, so that it can be found after a rename. */
  #files = new Map();
  /** New names whose folder has not been synced yet, oldest first. */
  #names = [];

  /** Call it before the file's first write. */
  track(path) {
    const { ino } = fs.statSync(path);
    if (!this.#files.has(ino))
      this.#files.set(ino, { fd: fs.openSync(path, 'r+'), durable: fs.readFileSync(path), dirty: [] });
    return this.#files.get(ino);
  }

  truncated(file) {
    file.durable = file.durable.subarray(0, fs.fstatSync(file.fd).size);
  }

  /**
   * Takes the ranges that a sync covers, and returns the function that makes them durable. If that is
   * never called they stay readable, yet no later sync writes them: Linux has marked their pages clean.
   */
  beginSync(file) {
    const pieces = file.dirty.splice(0).map(({ start, length }) => {
      const bytes = Buffer.alloc(length);
      return { start, bytes: bytes.subarray(0, fs.readSync(file.fd, bytes, 0, length, start)) };
    });
    return () => {
      for (const { start, bytes } of pieces) {
        if (file.durable.length < start + bytes.length)
          file.durable = Buffer.concat([file.durable], start + bytes.length);
        bytes.copy(file.durable, start);
      }
    };
  }

  created(path) {
    this.#names.push({ path, undo: () => fs.rmSync(path, { recursive: true, force: true }) });
  }

  /** `replaced` is the content of the file that had the new name before, if there was one. */
  renamed(from, path, replaced) {
    const undo = () => {
      if (fs.existsSync(path)) fs.renameSync(path, from);
      if (replaced) fs.writeFileSync(path, replaced, { mode: 0o600 });
    };
    this.#names.push({ path, undo });
  }

  /** Returns the function that makes the folder's present names durable. */
  beginFolderSync(folder) {
    const covered = this.#names.filter(({ path }) => dirname(path) === folder);
    return () => {
      this.#names = this.#names.filter((name) => !covered.includes(name));
    };
  }

  /** Unsynced bytes become zeros or what they were before, and unsynced names go. */
  loseUnsynced() {
    for (const { fd, durable } of this.#files.values()) {
      const content = Buffer.concat([durable], fs.fstatSync(fd).size);
      fs.writeSync(fd, content, 0, content.length, 0);
    }
    for (const { undo } of this.#names.splice(0).reverse()) undo();
  }

  close() {
    for (const { fd } of this.#files.values()) fs.closeSync(fd);
    this.#files.clear();
  }
}
