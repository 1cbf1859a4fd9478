import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readMultipart } from '../../src/api/bee/collections/multipart-reader.ts';
import { collect, slices } from '../../src/base/collections.ts';

test("a body from Node's own FormData is read exactly, however it is cut into pieces", async () => {
  const file = fc.record({
    path: fc.string({ unit: fc.constantFrom('a', ' ', ';', '=', 'à', '蜂', '/', "'"), minLength: 1 }),
    text: fc.string({ unit: fc.constantFrom('\r', '\n', '\r\n--', '-', 'x', '\0') }),
  });
  await fc.assert(
    fc.asyncProperty(
      fc.array(file, { minLength: 1, maxLength: 4 }),
      fc.integer({ min: 1, max: 90 }),
      async (files, pieceBytes) => {
        const form = new FormData();
        for (const { path, text } of files) form.append('file', new Blob([text]), path);
        const encoded = new Response(form);
        async function* pieces() {
          for (const piece of slices(new Uint8Array(await encoded.arrayBuffer()), pieceBytes))
            yield Buffer.from(piece);
        }
        const read = [];
        for await (const { path, content } of readMultipart(pieces(), encoded.headers.get('content-type')))
          read.push({ path, text: String(Buffer.concat(await collect(content))) });
        expect(read).toEqual(files);
      },
    ),
    { numRuns: 60 },
  );
});
