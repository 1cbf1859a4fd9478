// Bundles the command, which then starts in a fraction of the time, and all that runs in a browser.
import { createHash } from 'node:crypto';
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { build } from 'esbuild';

await build({
  entryPoints: {
    main: 'src/cli/main.ts',
    'verifier-thread': 'src/formats/streams/verifier-thread.ts',
    'nonce-thread': 'src/formats/swarm/pss/nonce-thread.ts',
    'digest-thread': 'src/api/s3/digests/digest-thread.ts',
  },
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

/** Where `name.browser.ts` stands beside `name.ts`, a browser gets that one. */
const browserFiles = {
  name: 'browser files',
  setup(bundler) {
    bundler.onResolve({ filter: /^\..*\.ts$/ }, ({ path, resolveDir }) => {
      const variant = resolve(resolveDir, path.replace(/\.ts$/, '.browser.ts'));
      return existsSync(variant) ? { path: variant } : null;
    });
  },
};

const forBrowsers = {
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  inject: ['src/console/buffer.ts'],
  plugins: [browserFiles],
};

await build({
  ...forBrowsers,
  entryPoints: { app: 'src/console/main.tsx', style: 'src/console/style.css' },
  outdir: 'dist/console',
});
for (const file of ['index.html', 'icon.svg']) cpSync(`src/console/${file}`, `dist/console/${file}`);

// The user's own bundler minifies it, and shares one rxjs between the library and the application.
await build({
  ...forBrowsers,
  entryPoints: ['src/client/index.ts'],
  outdir: 'dist/browser',
  splitting: true,
  minify: false,
  external: ['rxjs'],
});

// A page from file:// can load no module, so all of it stands in the one file.
const { outputFiles } = await build({
  ...forBrowsers,
  entryPoints: ['src/console/verify-page.tsx'],
  format: 'iife',
  write: false,
  logOverride: { 'empty-import-meta': 'silent' },
});
const inline = { script: outputFiles[0].text, style: readFileSync('dist/console/style.css', 'utf8') };
const hashOf = (text) => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
const policy = `default-src 'none'; script-src ${hashOf(inline.script)} 'wasm-unsafe-eval'; style-src ${hashOf(inline.style)}`;
writeFileSync(
  'dist/verify.html',
  `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<title>Check a Skep receipt</title><style>${inline.style}</style></head>
<body><noscript>This page needs JavaScript.</noscript><script>${inline.script}</script></body></html>
`,
);
