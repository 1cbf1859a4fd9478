// Bundles the command, which then starts in a fraction of the time, and the console.
import { cpSync } from 'node:fs';
import { build } from 'esbuild';

await build({
  entryPoints: { main: 'src/cli/main.ts', 'verifier-thread': 'src/formats/streams/verifier-thread.ts' },
  outdir: 'dist/bundle',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  // These load native code or worker scripts from their own folders.
  external: ['rocksdb-native', 'fs-native-extensions', 'pino', 'pino-pretty'],
  banner: { js: "const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);" },
});

await build({
  entryPoints: { app: 'src/console/main.tsx', style: 'src/console/style.css' },
  outdir: 'dist/console',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  inject: ['src/console/buffer.ts'],
});
for (const file of ['index.html', 'icon.svg']) cpSync(`src/console/${file}`, `dist/console/${file}`);
