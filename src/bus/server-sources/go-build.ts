import { createHash } from 'node:crypto';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join, relative, sep } from 'node:path';
import { runProgram, sha256OfFile } from './programs.ts';

/** The makers' own source. The hashes are those that "go mod download -json PATH@VERSION" prints. */
export const GO_MODULE = {
  path: 'github.com/nats-io/nats-server/v2',
  version: 'v2.14.10',
  sum: 'h1:5YsH9GFafJn9IJ4dMhSojH1r3exa23MxalvecWguKcE=',
  goModSum: 'h1:6Xv7yIatdWlcqIzqFkW1uC78c5o8vG3dBrhazEF8WDA=',
};

const DOWNLOAD_TIMEOUT_MS = 120_000;
const BUILD_TIMEOUT_MS = 900_000;

/** `fingerprint` changes with the settings that could make a failed build succeed. */
export type GoToolchain = { os: string; arch: string; fingerprint: string };

/** Null if there is no Go on PATH. */
export async function findGo(): Promise<GoToolchain | null> {
  const names = ['GOHOSTOS', 'GOHOSTARCH', 'GOVERSION', 'GOROOT', 'GOPROXY', 'GOTOOLCHAIN', 'GOMODCACHE'];
  // Without modules, a go.mod in the working folder cannot make Go fetch another toolchain to answer.
  const env = { ...process.env, GO111MODULE: 'off' };
  const settings = await runProgram('go', ['env', ...names], { timeout: 30_000, env }).catch(() => null);
  if (settings === null) return null;
  const [os = '', arch = ''] = settings.split(/\r?\n/);
  return { os, arch, fingerprint: createHash('sha256').update(settings).digest('hex') };
}

/** Builds the pinned module in the empty folder `scratch`, and returns the binary's path. */
export async function buildWithGo({ os, arch }: GoToolchain, scratch: string): Promise<string> {
  const { path, version, sum, goModSum } = GO_MODULE;
  // The user's proxy and caches apply. Settings that would change what is built do not.
  const fixed = { GO111MODULE: 'on', GOWORK: 'off', GOFLAGS: '-mod=readonly', CGO_ENABLED: '0' };
  const env = { ...process.env, ...fixed, GOOS: os, GOARCH: arch };
  const go = (timeout: number, ...args: string[]): Promise<string> =>
    runProgram('go', args, { timeout, cwd: scratch, env });
  const writeModule = async (requirements: string, sums: string): Promise<void> => {
    const pins = `${path} ${version} ${sum}\n${path} ${version}/go.mod ${goModSum}\n`;
    await writeFile(join(scratch, 'go.mod'), `module skep/nats-server\n${requirements}`);
    await writeFile(join(scratch, 'go.sum'), pins + sums);
  };

  await writeModule('', '');
  const download = await go(DOWNLOAD_TIMEOUT_MS, 'mod', 'download', '-json', `${path}@${version}`);
  const { Dir: source } = JSON.parse(download) as { Dir: string };
  if ((await hashModule(source)) !== sum) {
    throw new Error(`the source in ${source} does not match its pinned checksum`);
  }

  // The module's go.sum is covered by that checksum, and pins every dependency in turn.
  const read = (name: string): Promise<string> => readFile(join(source, name), 'utf8');
  const requirements = (await read('go.mod')).replace(/^(module|toolchain) .*$/gm, '');
  await writeModule(`${requirements}\nrequire ${path} ${version}\n`, await read('go.sum'));
  await go(DOWNLOAD_TIMEOUT_MS, 'list', '-deps', path);
  const binary = join(scratch, 'nats-server');
  await go(BUILD_TIMEOUT_MS, 'build', '-trimpath', '-buildvcs=false', '-ldflags=-w', '-o', binary, path);
  return binary;
}

/** Go's "h1" hash of the files. Go itself hashes a module only as it downloads it, not as it compiles it. */
async function hashModule(folder: string): Promise<string> {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  const files = entries
    .filter((entry) => !entry.isDirectory())
    .map(({ parentPath, name }) => relative(folder, join(parentPath, name)).replaceAll(sep, '/'));
  const hash = createHash('sha256');
  for (const file of files.sort()) {
    hash.update(
      `${await sha256OfFile(join(folder, file))}  ${GO_MODULE.path}@${GO_MODULE.version}/${file}\n`,
    );
  }
  return `h1:${hash.digest('base64')}`;
}
