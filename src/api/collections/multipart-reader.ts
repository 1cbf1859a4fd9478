import { Readable } from 'node:stream';
import { Busboy } from '@fastify/busboy';
import { isRefusal, messageOf, type Refusal } from '../../refusal.ts';
import { badCollection, type CollectionItem } from './tar-reader.ts';

/** Each part is a file, named by its filename or else by its field. */
export async function* readMultipart(
  body: AsyncIterable<Buffer>,
  contentType: string,
): AsyncGenerator<CollectionItem> {
  let parser: InstanceType<typeof Busboy>;
  try {
    parser = new Busboy({
      headers: { 'content-type': contentType },
      preservePath: true,
      isPartAFile: () => true,
    });
  } catch (cause) {
    throw badCollection('its content type names no multipart boundary', cause);
  }
  const parts = new Readable({ objectMode: true, read() {} });
  let latest: Readable | undefined;
  const fail = (cause: unknown): void => {
    const refusal = broken(cause);
    latest?.destroy(refusal);
    parts.destroy(refusal);
  };
  parser.on('file', (field, content, filename, _encoding, type) => {
    latest = content.on('error', fail);
    parts.push({
      kind: 'file',
      path: filename || field || '',
      content: refusing(content),
      contentType: type,
    });
  });
  parser.on('finish', () => parts.push(null)).on('error', fail);
  const source = Readable.from(body, { objectMode: false }).on('error', fail);
  source.pipe(parser);
  try {
    yield* parts;
  } finally {
    source.destroy();
  }
}

async function* refusing(content: Readable): AsyncGenerator<Buffer> {
  try {
    yield* content;
  } catch (cause) {
    throw broken(cause);
  }
}

function broken(cause: unknown): Refusal {
  return isRefusal(cause)
    ? cause
    : badCollection(`the multipart body is broken (${messageOf(cause)})`, cause);
}
