import { collect, mapAhead } from '../../base/collections.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import { badProof } from '../../log/entry-excerpt.ts';
import type { Files } from '../files.ts';

const PARTS_AT_ONCE = 64;

/** Each chunk is hashed before any of it is given out. */
export type ObjectContent = {
  size: number;
  /** The bytes from `start` up to, and without, `end`. */
  read(start?: number, end?: number): AsyncGenerator<Buffer>;
};

export type ContentAddress = Pick<
  ObjectReport,
  'vault' | 'key' | 'versionId' | 'size' | 'reference' | 'partCount' | 'parts'
>;

/** The references of the files that a version consists of, in order. */
export function referencesOf({ reference, parts }: Pick<ObjectReport, 'reference' | 'parts'>): string[] {
  return parts ?? (reference === null ? [] : [reference]);
}

export async function openContent(files: Files, version: ContentAddress): Promise<ObjectContent> {
  const parts = await collect(mapAhead(referencesOf(version), PARTS_AT_ONCE, (part) => files.open(part)));
  const size = parts.reduce((sum, part) => sum + part.size, 0);
  if (size !== version.size) {
    const name = quoteObject(version.vault, version.key);
    throw badProof(`the node says that ${name} has ${version.size} bytes, but its content has ${size}`);
  }
  return {
    size,
    async *read(start = 0, end = size) {
      let offset = 0;
      for (const part of parts) {
        const [from, to] = [Math.max(start - offset, 0), Math.min(end - offset, part.size)];
        if (from < to) yield* part.read(from, to);
        offset += part.size;
      }
    },
  };
}
