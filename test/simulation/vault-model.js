import assert from 'node:assert/strict';
import { hex } from '../../dist/base/bytes.js';

// What the ledger's events and a vaults log's mean, worked out apart from the product's rules and rows.

const UNLOCKED = { retention: null, legalHold: false };
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

export class VaultModel {
  /** By vault id, the tenant's name, or '' for the operator. */
  owners = new Map();
  /** The one tenant's quotas and the clock's jumps, each with the ledger index from which on it holds. */
  quotas = [];
  jumps = [];
  /** By id. `endedAt` is the number of the event after which it was neither open nor named. */
  uploads = new Map();
  /** By id, every version that was ever stored, and those that are still there. */
  stored = new Map();
  present = new Map();
  /** By id, the open multipart uploads, each with its files by part number. */
  multiparts = new Map();
  /** One for each upload of each erasure, as nodes count them. */
  erasures = [];
  eventCount = 0;

  constructor(count) {
    this.count = count;
  }

  noteLedgerEvent(event, { index, time }) {
    if (event.type === 'ClockJumped') {
      this.jumps.push({ index, from: Math.max(time, this.jumps.at(-1)?.to ?? 0), to: event.to });
      this.count('jump of the clock');
    }
    for (const effect of event.effects ?? []) {
      if (effect.type === 'RulesUpgraded') this.count('upgrade');
      if (effect.type === 'VaultCreated') this.owners.set(effect.vaultId, effect.tenant);
      if (['TenantCreated', 'TenantUpdated'].includes(effect.type))
        this.quotas.push({ index, quota: effect.quota });
    }
  }

  noteVaultEvent(event, header) {
    const before = sum(Object.values(this.usage()));
    this.eventCount++;
    this.count(event.type);
    this[`on${event.type}`](event, header);
    for (const [id, upload] of this.uploads)
      if (!upload.isOpen && !this.isNamed(id)) upload.endedAt ??= this.eventCount;

    // A quota that was lowered may be below what the tenant has. It must then not grow.
    const used = sum(Object.values(this.usage()));
    const { quota } = this.quotas.findLast(({ index }) => index <= header.ledgerIndex);
    assert(used <= Math.max(before, quota), `A quota is never exceeded: ${used} of ${quota} bytes`);
  }

  /** The tenant's bytes in versions and in open uploads. */
  usage() {
    const bytesIn = (items) =>
      sum(items.filter(({ vaultId }) => this.owners.get(vaultId)).map(({ size }) => size));
    return {
      stored: bytesIn([...this.present.values(), ...this.openParts()]),
      pending: bytesIn([...this.uploads.values()].filter(({ isOpen }) => isOpen)),
    };
  }

  openParts() {
    return [...this.multiparts.values()].flatMap(({ vaultId, parts }) =>
      [...parts.values()].map((file) => ({ vaultId, ...file })),
    );
  }

  /** The files of the versions that are there, and of the parts of open uploads. */
  namedFiles() {
    return [...[...this.present.values()].flatMap(({ parts }) => parts), ...this.openParts()];
  }

  isNamed(id) {
    return this.namedFiles().some(({ uploadId }) => hex(uploadId) === id);
  }

  /** For compliance, the time that a recorded jump has skipped has not passed. */
  retainedForMs({ retention, since }, { time, ledgerIndex }) {
    if (!retention) return 0;
    const skipped = this.jumps
      .filter(({ index }) => retention.mode === 'compliance' && index <= ledgerIndex)
      .map(({ from, to }) => Math.max(0, Math.min(to, time) - Math.max(from, since)));
    return retention.until - time + sum(skipped);
  }

  isRetained(version, header, { bypassGovernance }) {
    return (
      this.retainedForMs(version, header) > 0 &&
      !(bypassGovernance && version.retention.mode === 'governance')
    );
  }

  onContentOpened({ uploadId, vaultId, size, addresses }) {
    this.uploads.set(hex(uploadId), { vaultId, size, isOpen: true, addresses: addresses.map(hex) });
  }

  onContentExtended({ uploadId, size, addresses }) {
    const upload = this.uploads.get(hex(uploadId));
    upload.size = Math.max(upload.size, size);
    upload.addresses.push(...addresses.map(hex));
  }

  onContentAbandoned({ uploadId }) {
    this.uploads.get(hex(uploadId)).isOpen = false;
  }

  onMultipartStarted({ vaultId, multipartId }) {
    this.multiparts.set(hex(multipartId), { vaultId, parts: new Map() });
  }

  onPartStored({ multipartId, number, file }) {
    this.name(file);
    this.multiparts.get(hex(multipartId)).parts.set(number, file);
  }

  onMultipartAborted({ multipartId }) {
    this.multiparts.delete(hex(multipartId));
  }

  onTagsChanged({ versionId, tags }) {
    this.present.get(hex(versionId)).isTagged = tags.length > 0;
  }

  onLifecycleSet() {}

  name({ uploadId }) {
    const upload = this.uploads.get(hex(uploadId));
    assert(
      upload && !upload.endedAt,
      'No name without bytes: a version or a part names an upload that has ended',
    );
    if (!upload.isOpen) this.count('shared content');
    upload.isOpen = false;
  }

  complete(id, partNumbers) {
    const { parts } = this.multiparts.get(id);
    this.multiparts.delete(id);
    this.count('completed upload');
    return [1, 2].filter((number) => partNumbers[0] & (1 << (number - 1))).map((number) => parts.get(number));
  }

  /** The only rule of these runs is for versions with a tag. */
  checkExpiry({ expiredBy }, version, header) {
    if (expiredBy === null) return;
    this.count('expiry');
    assert(version.isTagged, 'A lifecycle rule expires only what it covers');
    assert(
      !version.legalHold && this.retainedForMs(version, header) <= 0,
      'No locked version is freed: a lifecycle rule touched it',
    );
  }

  onVersionStored(
    { vaultId, key, versionId, isNull, file, partList, partNumbers, retention, legalHold },
    header,
  ) {
    const replaced = [...this.present.values()].find(
      (other) => isNull && other.isNull && other.vaultId === vaultId && other.key === key,
    );
    if (replaced) this.count('replaced version') && this.free(replaced, header, { bypassGovernance: false });
    const id = hex(versionId);
    if (file) this.name(file);
    const parts = partList ? this.complete(id, partNumbers) : [file].filter(Boolean);
    const content = { parts, isMultipart: Boolean(partList), size: sum(parts.map(({ size }) => size)) };
    const version = { id, vaultId, key, isNull, ...content, retention, legalHold, since: header.time };
    this.stored.set(id, version);
    this.present.set(id, version);
  }

  onDeleteMarkerAdded(event, header) {
    const hidden = [...this.present.values()].findLast(
      ({ vaultId, key }) => vaultId === event.vaultId && key === event.key,
    );
    this.checkExpiry(event, hidden, header);
    this.onVersionStored({ ...event, ...UNLOCKED }, header);
  }

  onVersionRemoved(event, header) {
    this.checkExpiry(event, this.present.get(hex(event.versionId)), header);
    this.free(this.present.get(hex(event.versionId)), header, event);
  }

  onLockChanged(event, header) {
    const { retention, legalHold } = event;
    const version = this.present.get(hex(event.versionId));
    version.legalHold = legalHold;
    if (retention?.mode === version.retention?.mode && retention?.until === version.retention?.until) return;
    assert(
      !this.isRetained(version, header, event) ||
        (retention?.mode === version.retention.mode &&
          retention.until - header.time >= this.retainedForMs(version, header)),
      'No locked version is freed: a retention was cut short',
    );
    Object.assign(version, { retention, since: header.time });
  }

  onVersionsErased(event, header) {
    const versions = event.versions.map(({ versionId }) => this.stored.get(hex(versionId)));
    for (const version of versions) if (this.present.has(version.id)) this.free(version, header, event);
    const uploadsOf = (isMultipart) =>
      versions
        .filter((version) => version.isMultipart === isMultipart)
        .flatMap(({ parts }) => parts.map(({ uploadId }) => hex(uploadId)));
    for (const uploadId of [...new Set(uploadsOf(false)), ...uploadsOf(true)])
      this.erasures.push({ uploadId, at: this.eventCount, position: header.index });
  }

  free(version, header, terms) {
    assert(!version.legalHold, 'No locked version is freed: it was under a legal hold');
    assert(
      !this.isRetained(version, header, terms),
      `No locked version is freed: it was retained in ${version.retention?.mode} mode`,
    );
    if (version.retention)
      this.count(this.retainedForMs(version, header) > 0 ? 'bypassed retention' : 'ended retention');
    this.present.delete(version.id);
  }
}
