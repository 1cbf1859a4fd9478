import { collect } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { parseKey, parseTenantName, quoteObject } from '../../formats/vaults/names.ts';
import type {
  ErasureReport,
  ObjectPage,
  ObjectReport,
  RemovalReport,
  VaultReport,
  VaultSettings,
} from '../../formats/vaults/reports.ts';
import type { RetentionMode } from '../../formats/vaults/retention.ts';
import type { ByteRange } from '../../proofs/file-range.ts';
import { withQuery } from '../api-client.ts';
import type { Files } from '../files.ts';
import { checkOptions, type OptionKinds } from '../options.ts';
import type { Proofs } from '../proofs.ts';
import type { ContentAddress } from './object-content.ts';
import { type ObjectContent, openContent } from './object-content.ts';
import { type ObjectReceiptOptions, objectReceipt } from './object-receipt.ts';
import type { ObjectData, PutObjectOptions } from './object-upload.ts';
import { freshVersionHeader, isoTimeOf, uploadObject } from './object-upload.ts';
import { ERASURE_SILENCE_MS, objectPath, type VaultRoutes, vaultPath } from './routes.ts';

/** Without `versionId`, the key's current version is meant. */
export type VersionOptions = { versionId?: string | undefined };
export type BypassOptions = VersionOptions & { bypassGovernance?: boolean | undefined };
export type OpenObject = ObjectContent & { version: ObjectReport };

export type ListOptions = {
  prefix?: string | undefined;
  /** Also the earlier versions and the delete markers, with each key's newest first. */
  versions?: boolean | undefined;
  /** Only the keys after this one. */
  startAfter?: string | undefined;
  /** The size of a page, which is at most 1,000. */
  limit?: number | undefined;
};

// Null has the type `object`.
const SETTINGS = {
  retain: ['string', 'object'],
  mode: 'string',
  versioning: 'string',
} satisfies OptionKinds<VaultSettings>;
const VERSION = { versionId: 'string' } satisfies OptionKinds<VersionOptions>;
const BYPASS = { ...VERSION, bypassGovernance: 'boolean' } satisfies OptionKinds<BypassOptions>;

/**
 * Objects by vault and key. Content is verified against its version's reference. Which version a name stands
 * for is the node's word, unless a receipt proves it.
 */
export class Vaults {
  constructor(
    private readonly routes: VaultRoutes,
    private readonly files: Files,
    private readonly proofs: Proofs,
  ) {}

  /** With the mode `compliance`, nobody can remove a version until its retention has ended. */
  async create(
    vault: string,
    options: VaultSettings & { tenant?: string | undefined } = {},
  ): Promise<VaultReport> {
    checkOptions(options, { ...SETTINGS, tenant: 'string' });
    const { retain, mode, versioning, tenant } = options;
    const owner = tenant === undefined ? undefined : parseTenantName(tenant);
    const body = JSON.stringify({ retain, mode, versioning, tenant: owner });
    return this.routes.once('POST', vaultPath(vault), { body });
  }

  async list(): Promise<VaultReport[]> {
    return (await this.routes.repeatable<{ vaults: VaultReport[] }>('GET', '/skep/vaults')).vaults;
  }

  async show(vault: string): Promise<VaultReport> {
    return this.routes.repeatable('GET', vaultPath(vault));
  }

  /** The versions that are stored already keep the retention that they have. */
  async update(vault: string, settings: VaultSettings): Promise<VaultReport> {
    checkOptions(settings, SETTINGS);
    return this.routes.repeatable('PATCH', vaultPath(vault), { body: JSON.stringify(settings) });
  }

  /** It must hold no version and no delete marker. */
  async delete(vault: string): Promise<void> {
    await this.routes.once('DELETE', vaultPath(vault));
  }

  /** Resolves with the new version once it is durable. The vault must exist. */
  async put(
    vault: string,
    key: string,
    data: ObjectData,
    options: PutObjectOptions = {},
  ): Promise<ObjectReport> {
    return uploadObject(this.routes, objectPath(vault, key, 'object'), data, options);
  }

  async get(vault: string, key: string, options?: VersionOptions & Partial<ByteRange>): Promise<Buffer> {
    return Buffer.concat(await collect(this.read(vault, key, options)));
  }

  /** The content in pieces. */
  async *read(
    vault: string,
    key: string,
    options: VersionOptions & Partial<ByteRange> = {},
  ): AsyncGenerator<Buffer> {
    checkOptions(options, { ...VERSION, start: 'number', end: 'number' });
    const { versionId, start, end } = options;
    yield* (await this.open(vault, key, { versionId })).read(start, end);
  }

  /** All reads of the result are of one version, whatever is stored under the key meanwhile. */
  async open(vault: string, key: string, options?: VersionOptions): Promise<OpenObject> {
    const version = await this.stat(vault, key, options);
    if (version.deleteMarker) {
      const problem = `Version ${version.versionId} of ${quoteObject(vault, key)} is a delete marker, which has no content.`;
      throw new Refusal('version_not_found', `${problem} See "skep ls --versions" for the others.`);
    }
    return { ...(await openContent(this.files, version)), version };
  }

  /** @internal The content of a version that was listed. A listing leaves out the parts of a multipart one. */
  async openListed(listed: ContentAddress): Promise<ObjectContent> {
    const { vault, key, versionId, partCount, parts } = listed;
    return openContent(this.files, partCount && !parts ? await this.stat(vault, key, { versionId }) : listed);
  }

  async stat(vault: string, key: string, options: VersionOptions = {}): Promise<ObjectReport> {
    checkOptions(options, VERSION);
    return this.routes.repeatable('GET', objectPath(vault, key, 'version', options));
  }

  /** In the order of the keys' UTF-8 bytes. It fetches one page at a time. */
  async *objects(vault: string, options?: ListOptions): AsyncGenerator<ObjectReport> {
    for await (const page of this.pages(vault, options)) yield* page.objects;
  }

  /** With a `delimiter`, the keys that have it after the prefix are summed up in `prefixes`. */
  async *pages(
    vault: string,
    options: ListOptions & { delimiter?: string | undefined } = {},
  ): AsyncGenerator<ObjectPage> {
    checkOptions(options, {
      prefix: 'string',
      delimiter: 'string',
      versions: 'boolean',
      startAfter: 'string',
      limit: 'number',
    });
    const { prefix, delimiter, versions, startAfter, limit } = options;
    const query = {
      prefix: prefix ? parseKey(prefix) : undefined,
      delimiter: delimiter ? parseKey(delimiter) : undefined,
      startAfter: startAfter ? parseKey(startAfter) : undefined,
      versions: versions || undefined,
      limit,
    };
    let cursor: string | null = null;
    do {
      const path: string = withQuery(`${vaultPath(vault)}/objects`, { ...query, cursor });
      const page: ObjectPage = await this.routes.repeatable('GET', path);
      yield page;
      cursor = page.next;
    } while (cursor);
  }

  /** Without `versionId`, a vault that keeps versions only adds a delete marker. The report says which it was. */
  async remove(vault: string, key: string, options: BypassOptions = {}): Promise<RemovalReport> {
    checkOptions(options, BYPASS);
    const path = objectPath(vault, key, 'object', options);
    return options.versionId === undefined
      ? this.routes.repeatable('DELETE', path, { headers: freshVersionHeader() })
      : this.routes.once('DELETE', path);
  }

  /** An `until` of null ends the retention. `mode` is by default the version's own, or else governance. */
  async retain(
    vault: string,
    key: string,
    options: BypassOptions & { until: Date | string | null; mode?: RetentionMode | undefined },
  ): Promise<ObjectReport> {
    checkOptions(options, { ...BYPASS, until: ['string', 'object'], mode: 'string' });
    const { until, mode } = options;
    const body = JSON.stringify({ until: until === null ? null : isoTimeOf(until), mode });
    return this.routes.repeatable('PUT', objectPath(vault, key, 'retention', options), { body });
  }

  /** Places a legal hold, or with `release` lifts it. */
  async hold(
    vault: string,
    key: string,
    options: VersionOptions & { release?: boolean | undefined } = {},
  ): Promise<ObjectReport> {
    checkOptions(options, { ...VERSION, release: 'boolean' });
    const { versionId, release } = options;
    const body = JSON.stringify({ legalHold: !release });
    return this.routes.repeatable('PUT', objectPath(vault, key, 'legal-hold', { versionId }), { body });
  }

  /**
   * Destroys one version on every node, or without `versionId` all that the key has had. The reason stays in
   * the log. Look at the report's `pending` and `branchesMissing` before you take it to be complete.
   */
  async erase(
    vault: string,
    key: string,
    options: BypassOptions & { reason: string },
  ): Promise<ErasureReport> {
    checkOptions(options, { ...BYPASS, reason: 'string' });
    const request = { body: JSON.stringify({ reason: options.reason }), silenceMs: ERASURE_SILENCE_MS };
    return this.routes.repeatable('POST', objectPath(vault, key, 'erase', options), request);
  }

  /** The verified receipt, as the text of its file. It proves vault, key, version, content and lock together. */
  async receipt(vault: string, key: string, options: ObjectReceiptOptions = {}): Promise<string> {
    checkOptions(options, {
      ...VERSION,
      since: 'string',
      onWarning: 'function',
      range: 'object',
      erasure: 'boolean',
      erasedVersionIds: 'object',
    });
    return objectReceipt(this.routes, this.proofs, { vault, key }, options);
  }
}
