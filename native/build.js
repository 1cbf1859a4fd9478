// Compiles the addon into the given file, or build/bmt.node. Failure is not fatal: Skep then hashes in WebAssembly.
import { spawnSync } from 'node:child_process';
import { mkdirSync, renameSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import headers from 'node-api-headers';

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const compiler = process.env.CC ?? 'cc';
const output = process.argv[2] ?? pathOf('../build/bmt.node');
const partial = `${output}.${process.pid}.tmp`;
const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];

mkdirSync(dirname(output), { recursive: true });
const flags = ['-O3', '-shared', '-fPIC', ...linking, '-I', headers.include_dir];
const sources = ['bmt.c', 'memory.c', 'parity.c'].map(pathOf);
const result = spawnSync(compiler, [...flags, ...sources, '-o', partial], { encoding: 'utf8' });

if (result.status === 0) {
  renameSync(partial, output);
} else {
  const cause = result.error ? `no C compiler "${compiler}" was found` : result.stderr.trim();
  console.error(`Using the slower WebAssembly hasher: ${cause}. Install gcc or clang for the native one.`);
}
