// Compiles bmt.c into build/bmt.node. Failure is not fatal: Skep then hashes in WebAssembly.
import { spawnSync } from 'node:child_process';
import { mkdirSync, renameSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import headers from 'node-api-headers';

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const compiler = process.env.CC ?? 'cc';
const partial = pathOf(`../build/bmt.${process.pid}.tmp`);
const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];

mkdirSync(pathOf('../build'), { recursive: true });
const flags = ['-O3', '-shared', '-fPIC', ...linking, '-I', headers.include_dir];
const result = spawnSync(compiler, [...flags, pathOf('bmt.c'), '-o', partial], { encoding: 'utf8' });

if (result.status === 0) {
  renameSync(partial, pathOf('../build/bmt.node'));
} else {
  const cause = result.error ? `no C compiler "${compiler}" was found` : result.stderr.trim();
  console.error(`Using the slower WebAssembly hasher: ${cause}. Install gcc or clang for the native one.`);
}
