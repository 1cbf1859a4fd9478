import { createRequire } from 'node:module';
import type * as FileCalls from 'fs-native-extensions';
import { messageOf, printable, Refusal } from '../refusal.ts';

const PLATFORMS = ['linux', 'darwin', 'win32'].flatMap((system) => [`${system}-x64`, `${system}-arm64`]);
const SUITABLE_LINUX = 'Debian 12, Ubuntu 22.04 or later';

/**
 * Loads a package with a prebuilt library. Callers wait until they need it, so that other commands work
 * without.
 */
export function loadNativePackage<T>(name: 'rocksdb-native' | 'fs-native-extensions'): T {
  try {
    return createRequire(import.meta.url)(name);
  } catch (cause) {
    const what = name === 'rocksdb-native' ? 'RocksDB' : 'its library for file locks';
    const explanation = explainLoadFailure(messagesIn(cause), thisSystem());
    throw new Refusal('bad_configuration', `Skep cannot load ${what} (${name}): ${explanation}`, { cause });
  }
}

let fileCalls: typeof FileCalls | undefined;
const loadFileCalls = (): typeof FileCalls =>
  (fileCalls ??= loadNativePackage<typeof FileCalls>('fs-native-extensions'));

export const tryLock: typeof FileCalls.tryLock = (descriptor) => loadFileCalls().tryLock(descriptor);
export const trim: typeof FileCalls.trim = (...range) => loadFileCalls().trim(...range);

/** `glibc` is the C library's version. On Linux, null means musl. */
type System = { platform: string; glibc: string | null };

/** `messages` are those of the loader's error and its causes, the innermost last. */
export function explainLoadFailure(messages: string[], { platform, glibc }: System): string {
  const text = messages.join('\n');
  if (!PLATFORMS.includes(platform)) {
    return `it has no build for ${platform}. Run nodes on Linux or macOS, on x64 or arm64.`;
  }
  if (platform.startsWith('linux') && !glibc) {
    return `it has no build for musl, the C library of Alpine and of this system. Use a system or image with glibc, such as ${SUITABLE_LINUX}.`;
  }
  const library = /(lib[\w+-]+\.so[\d.]*): cannot open shared object file/.exec(text)?.[1];
  if (library === 'libatomic.so.1') {
    return `${library} is missing. Install it: "apt-get install libatomic1" on Debian and Ubuntu, or "dnf install libatomic" on Fedora.`;
  }
  if (library) return `${library} is missing. Install the system package that provides it.`;
  if (/GLIBC_[\d.]+' not found/.test(text)) {
    return `it needs glibc 2.34 or later, and this system has ${glibc}. Use ${SUITABLE_LINUX}, or Skep's Docker image.`;
  }
  const symbols = /((?:GLIBCXX|CXXABI)_[\d.]+)' not found/.exec(text)?.[1];
  if (symbols) {
    return `it needs the libstdc++ of GCC 12 or later, and this system's lacks ${symbols}. Use ${SUITABLE_LINUX}, or Skep's Docker image.`;
  }
  const [problem = ''] = (messages.at(-1) ?? '').split('\n');
  return `${printable(problem)}. Install Skep's dependencies again on this machine, with "npm ci" or "npm install".`;
}

function messagesIn(error: unknown): string[] {
  return [messageOf(error), ...(error instanceof Error && error.cause ? messagesIn(error.cause) : [])];
}

function thisSystem(): System {
  const { header } = process.report.getReport() as { header: { glibcVersionRuntime?: string } };
  return { platform: `${process.platform}-${process.arch}`, glibc: header.glibcVersionRuntime ?? null };
}
