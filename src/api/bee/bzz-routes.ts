import { posix } from 'node:path';
import contentDisposition from 'content-disposition';
import type { FastifyReply, FastifyRequest } from 'fastify';
import type { TreeOrder } from '../../actors/publisher/orders.ts';
import { hex, parseHex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { type FetchChunks, openFile, type StoredFile } from '../../formats/swarm/joiner.ts';
import { type ManifestEntry, ManifestReader, nodesFrom } from '../../formats/swarm/manifest.ts';
import { CONTENT_TYPE_BYTES_MAX, META, PATH_BYTES_MAX } from '../../formats/swarm/manifest-builder.ts';
import { resolvePath } from '../../formats/swarm/manifest-links.ts';
import { feedIndexBytes } from '../../formats/swarm/owner-chunk.ts';
import { contentOfUpdate, latestFeedUpdate } from '../../node/content/owner-chunks.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import {
  BINARY,
  batchHeader,
  contentTypeOf,
  header,
  param,
  query,
  referenceIn,
  switchHeader,
} from '../http/requests.ts';
import { forReaders, forTenants, type Routes } from '../http/routes.ts';
import {
  type CollectionOptions,
  contentTypeFor,
  saveCollection,
  saveNamedFile,
} from './collections/collection.ts';
import { readMultipart } from './collections/multipart-reader.ts';
import { readTar } from './collections/tar-reader.ts';
import { SNIFFED_BYTES, sniffing, sniffType } from './content-sniffing.ts';
import { fetcherFor, sendFile } from './downloads.ts';
import { requireSequence } from './owner-chunk-routes.ts';
import { type Content, readContent } from './protected-reads.ts';
import { fileBodyOf, isEncrypted, upload } from './uploads.ts';

/** The answer names this many of the members that were left out, and counts all. */
const LEFT_OUT_NAMED_MAX = 100;

export const bzzRoutes: Routes = {
  'POST /bzz': forTenants(store),
  'GET /bzz/*': forReaders(serve),
};

function store(node: SkepNode, request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> {
  const leftOut: { path: string; reason: string }[] = [];
  let leftOutCount = 0;
  const batchId = batchHeader(request);
  const build = builderFor(request, (path, reason) => {
    if (++leftOutCount <= LEFT_OUT_NAMED_MAX) leftOut.push({ path, reason });
  });
  return upload(node, request, reply, { kind: 'tree', batchId, encrypt: isEncrypted(request), build }, () =>
    leftOutCount > 0 ? { leftOut, leftOutCount } : {},
  );
}

function builderFor(
  request: FastifyRequest,
  onLeftOut: NonNullable<CollectionOptions['onLeftOut']>,
): TreeOrder['build'] {
  const [body, encrypt, labelled] = [fileBodyOf(request), isEncrypted(request), contentTypeOf(request) ?? ''];
  if (labelled.length > CONTENT_TYPE_BYTES_MAX)
    throw new Refusal('malformed', `A content type has at most ${CONTENT_TYPE_BYTES_MAX} bytes.`);
  const isMultipart = /^multipart\/form-data/i.test(labelled);
  if (!isMultipart && !switchHeader(request, 'swarm-collection', false)) {
    const name = query(request, 'name', String) ?? '';
    if (name.startsWith('/') || Buffer.byteLength(name) > PATH_BYTES_MAX)
      throw new Refusal(
        'malformed',
        `Invalid name ${quote(name)}: give up to ${PATH_BYTES_MAX} bytes that do not begin with a slash.`,
      );
    const named = labelled || contentTypeFor(name);
    const typed = named ? { body, type: () => named } : sniffing(body);
    return (save) => saveNamedFile(typed.body, save, { name, contentType: typed.type, encrypt });
  }
  if (!isMultipart && !/^application\/x-tar/i.test(labelled)) {
    throw new Refusal(
      'invalid_collection',
      `Invalid content type ${quote(labelled)}: a collection is application/x-tar or multipart/form-data.`,
    );
  }
  const options = {
    indexDocument: documentHeader(request, 'swarm-index-document'),
    errorDocument: documentHeader(request, 'swarm-error-document'),
    encrypt,
    faithful: switchHeader(request, 'skep-faithful', false),
    keepModes: switchHeader(request, 'skep-keep-modes', false),
    onLeftOut,
  };
  if (options.indexDocument?.includes('/'))
    throw new Refusal(
      'malformed',
      'The index document is a name that any folder may have, so it takes no slash.',
    );
  return (save) => saveCollection(isMultipart ? readMultipart(body, labelled) : readTar(body), save, options);
}

/** Node reads headers as Latin-1, and clients send names in either that or UTF-8. */
function documentHeader(request: FastifyRequest, name: string): string | undefined {
  const text = header(request, name);
  if (text && text.length > PATH_BYTES_MAX)
    throw new Refusal('malformed', `The header ${name} has more than ${PATH_BYTES_MAX} bytes.`);
  const decoded = text && Buffer.from(text, 'latin1').toString();
  return decoded?.includes('\ufffd') ? text : decoded;
}

function serve(node: SkepNode, request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> {
  // A sandboxed site has no origin, and must still be able to load its own modules, fonts and data.
  if (header(request, 'origin') === 'null') reply.header('access-control-allow-origin', 'null');
  const [first = ''] = param(request, '*').split('/');
  const [given, fetch] = [referenceIn(first), fetcherFor(node, request)];
  return readContent(node, request, reply, { given, fetch }, (content) =>
    servePath(node, request, reply, content, fetch),
  );
}

async function servePath(
  node: SkepNode,
  request: FastifyRequest,
  reply: FastifyReply,
  { reference, etagOf }: Content,
  fetch: FetchChunks,
): Promise<FastifyReply> {
  const [, address = '', search = ''] = /^([^?]*)(.*)$/s.exec(request.url) ?? [];
  const [, ...rest] = param(request, '*').split('/');
  const path = rest.join('/') + (address.endsWith('/') && rest.at(-1) ? '/' : '');
  const manifest = await resolveFeed(node, new ManifestReader(reference, nodesFrom(fetch)), fetch, reply);
  // Relative, so that it holds behind a proxy that adds a prefix.
  const intoFolder = (): FastifyReply =>
    reply.redirect(`./${address.slice(address.lastIndexOf('/') + 1)}/${search}`, 308);
  const clean = cleanLocationOf(address);
  // A manifest that a client has built may have an entry under the very path.
  if (clean && !(path && (await manifest.lookup(path)))) return reply.redirect(clean + search, 301);
  if (path === '' && !address.endsWith('/')) return intoFolder();

  const documents = await manifest.rootMetadata();
  const found = await resolvePath(manifest, path);
  if (found.type === 'folder' && !address.endsWith('/')) return intoFolder();
  const fileAt = async (wanted: string | undefined): Promise<ManifestEntry | null> => {
    const document = wanted ? await resolvePath(manifest, wanted) : null;
    return document?.type === 'file' ? document.entry : null;
  };
  const index = documents[META.indexDocument];
  let entry = found.type === 'file' ? found.entry : null;
  if (address.endsWith('/')) entry ??= await fileAt(index && path + index);
  entry ??= path === '' ? null : await fileAt(documents[META.errorDocument]);
  if (!entry && found.type === 'missing' && found.brokenLink) throw found.brokenLink;
  if (!entry)
    throw new Refusal(
      'not_found',
      `Path not found: the manifest has no ${path ? `file ${quote(path)}` : 'index document'}. See "skep ls".`,
    );

  const name =
    posix.basename(entry.metadata[META.filename] || entry.path).replace(/\p{Cs}/gu, '\ufffd') || 'file';
  const file = await openFile(entry.reference, fetch);
  const type = await typeOf(entry, file);
  reply.header('content-disposition', contentDisposition(name, { type: 'inline' }));
  return sendFile(request, reply, file, etagOf(entry.reference), type);
}

/**
 * Where a URL's path with empty steps or single dots leads without them, or null if it has none. The location
 * is relative, and a client counts each empty step as a folder when it resolves that.
 */
function cleanLocationOf(address: string): string | null {
  const steps = address.slice(address.indexOf('/bzz/') + '/bzz/'.length).split('/');
  const last = steps.pop() as string;
  const folders = steps.filter((step) => step !== '.');
  const named = folders.filter((step) => step !== '');
  if ((named.length === steps.length && last !== '.') || [...steps, last].includes('..')) return null;
  return '../'.repeat(folders.length) + [...named, last === '.' ? '' : last].join('/');
}

/** Browsers are told not to guess a type, so the node guesses for an entry that has none. */
async function typeOf({ metadata }: ManifestEntry, file: StoredFile): Promise<string> {
  const type = metadata[META.contentType];
  if (type) return /^[\w.+-]+\/[ -~]{1,250}$/.test(type) ? type : BINARY;
  return sniffType(Buffer.concat(await collect(file.read(0, Math.min(file.size, SNIFFED_BYTES)))));
}

/** The manifest itself, or if it names a feed, that of the feed's latest update. */
async function resolveFeed(
  { services }: SkepNode,
  manifest: ManifestReader,
  fetch: FetchChunks,
  reply: FastifyReply,
): Promise<ManifestReader> {
  const {
    [META.feedOwner]: owner,
    [META.feedTopic]: topic,
    [META.feedType]: type,
  } = await manifest.rootMetadata();
  if (!owner || !topic) return manifest;
  requireSequence(type);
  const update = await latestFeedUpdate(
    services,
    { owner: parseHex(owner, 20, "feed's owner"), topic: parseHex(topic, 32, "feed's topic") },
    fetch,
  );
  const { reference, version } = await contentOfUpdate(update, fetch);
  reply.headers({
    'swarm-feed-index': hex(feedIndexBytes(update.index)),
    'swarm-feed-resolved-version': version,
  });
  if (!reply.hasHeader('cache-control')) reply.header('cache-control', 'no-cache');
  return new ManifestReader(reference, nodesFrom(fetch));
}
