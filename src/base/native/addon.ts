import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import envPaths from 'env-paths';
import { PACKAGE_ROOT, VERSION } from '../version.ts';

/** What the C files in native/ export. */
type Addon = {
  lanesMax: number;
  /** An addon that was built before there was erasure coding has neither this nor `combine`. */
  vectorBytesMax?: number;
  hash(payloads: Buffer[], spans: Buffer, addresses: Buffer, lanes: number): Promise<void> | undefined;
  keccak256(message: Uint8Array, digest: Buffer): void;
  crypt(key: Buffer, firstCounter: number, input: Buffer, output: Buffer): void;
  combine(
    payloads: Buffer[],
    spans: Buffer,
    weights: Buffer,
    sums: Buffer,
    vectorBytes: number,
  ): Promise<void>;
  mapLargeBlocks(): void;
  uncache(fd: number, offset: number, length: number): void;
};

/** A checkout builds it beside the source. An installed package may be read-only, and uses the cache. */
export function addonPlaces(): [checkout: string, cache: string] {
  const name = `bmt-${VERSION}-${process.platform}-${process.arch}.node`;
  return [join(PACKAGE_ROOT, 'build', 'bmt.node'), join(envPaths('skep', { suffix: '' }).cache, name)];
}

/** Throws if it is not built. */
export function loadAddon(): Addon {
  return createRequire(import.meta.url)(addonPlaces().find(existsSync) ?? addonPlaces()[0]);
}
