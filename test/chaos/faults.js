import { execFileSync } from 'node:child_process';
import { closeSync, fstatSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';

// Each fault begins when it is called, and returns what ends it.

const FLIPPED_BITS = 20;

/** A file system of its own, which can really be filled. It takes a private mount namespace. */
export function smallDisk() {
  const folder = scratchFolder();
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=2g', 'skep', folder]);
  onCleanup(() => execFileSync('umount', ['--lazy', folder]));
  return folder;
}

function fill(folder) {
  const path = join(folder, 'ballast');
  execFileSync('sh', ['-c', 'cat /dev/zero >"$0" 2>/dev/null; true', path]);
  return () => rmSync(path);
}

function flipBits({ dataDir }, random) {
  const file = openSync(join(dataDir, 'chunks', '000000.slots'), 'r+');
  for (let flipped = 0; flipped < FLIPPED_BITS; flipped++) {
    // A slot's first byte is part of every chunk, however short.
    const [byte, position] = [Buffer.alloc(1), 4096 * random.below(Math.floor(fstatSync(file).size / 4096))];
    readSync(file, byte, 0, 1, position);
    byte[0] ^= 1 << random.below(8);
    writeSync(file, byte, 0, 1, position);
  }
  closeSync(file);
  return () => {};
}

async function kill(process) {
  await process.kill();
  return () => process.start();
}

function pause({ child }) {
  child.signal('SIGSTOP');
  return () => child.signal('SIGCONT');
}

export function nodeFaults({ nodes }, random, disk) {
  return {
    'kill a node': () => kill(random.of(nodes)),
    'pause a node': () => pause(random.of(nodes)),
    'cut a node off from NATS'() {
      const { links } = random.of(nodes);
      for (const link of links) link.cut();
      return () => links.map((link) => link.heal());
    },
    'fill a disk': () => fill(disk),
    'flip bits in chunk files': () => flipBits(random.of(nodes), random),
  };
}

export function natsFaults({ nats: { servers } }, random) {
  return {
    'kill a NATS server': () => kill(random.of(servers)),
    'pause a NATS server': () => pause(random.of(servers)),
  };
}
