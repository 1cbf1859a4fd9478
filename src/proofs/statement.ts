import { parseUserKey, showUserKey } from '../formats/keys/key-types.ts';
import { oneLine, positionsIn } from '../formats/streams/message.ts';
import type { MessageSubject } from './message-subjects.ts';
import type { Receipt } from './receipt-format.ts';
import type { FileSubject, ObjectFacts } from './receipt-subjects.ts';
import type { Scope } from './scope.ts';
import { eitherIn } from './scope.ts';
import type { ErasureSubject } from './vault-subjects.ts';

// What a receipt proves, and what it does not, for programs and in words.

/** What the member that made the receipt found of the file. */
export type CustodyReport = {
  checkedAt: string;
  copies: number;
  replicas: number;
  readable: boolean;
  batchExpired: boolean;
};

export type Subject = FileSubject | MessageSubject | ErasureSubject;

export type Proved = Subject & {
  genesis: string;
  /** By the cluster's own clock. */
  acceptedAt: string;
  /** By the clocks of the outside parties that the verifier named. Null without any. */
  existedBy: string | null;
  attestedBy: string[];
  log: string;
  index: number;
  signer: string;
  checkpoint: { size: number; root: string; witnesses: string[]; members: number };
  /** The size of the verifier's earlier checkpoint, which this history extends. */
  since: number | null;
  /** False if no content was given. If only a part of a file was, `range` says which. */
  contentChecked: boolean;
  custody: CustodyReport | null;
};

/** `checked` and `notChecked` are plain sentences. */
export type Statement = Proved & Scope;

export function scopeOf(proved: Proved, receipt: Receipt): Scope {
  const { existedBy, since, checkpoint } = proved;
  const checked = [
    `The event stands in the history that ${checkpoint.witnesses.length} of the cluster's ${checkpoint.members} storing members signed.`,
  ];
  const notChecked: string[] = [];
  const either = eitherIn({ checked, notChecked });

  either(
    receipt.cited,
    'Its signer was a member, and its time is no earlier than the ledger entry that it cites.',
    'Whether it is dated before the ledger entry that it cites. This receipt shows only that it is not dated before genesis.',
  );
  const more = receipt.outside
    ? " It carries outside parties' word, which takes a --policy with a quorum, or a --timestamp-ca, to check."
    : '';
  either(
    existedBy,
    `It existed by ${outsideWordOf(proved)}.`,
    `The time. It rests on the operator's word alone.${more}`,
  );
  if (existedBy)
    notChecked.push(
      "The time of acceptance. It is the operator's word, and outside parties confirm only the later bound.",
    );
  either(
    since,
    `Its history extends your checkpoint of ${since} entries.`,
    "Whether this is the history that you have seen before. Whoever holds the cluster's keys can make another. See --since.",
  );
  if (proved.kind === 'message') {
    checked.push("The message has its publisher's signature.");
    const { encryption } = proved;
    if (encryption)
      either(
        encryption.plaintext !== null,
        'The group key decrypts it to the plaintext that is shown.',
        'What the message says. It is encrypted, and no group key was given.',
      );
    if (encryption?.plaintext && !encryption.isKeySigned)
      notChecked.push(
        "Whether that is the publisher's key. Streamr's scheme does not sign it, and another key gives other bytes.",
      );
    either(
      proved.contentChecked,
      'The content is that of the message.',
      'Any copy of yours, since no content was given.',
    );
    notChecked.push(
      "The publisher's permission, and whether the stream still serves the message. An audit checks the first.",
    );
  } else if (proved.kind === 'erasure' && proved.messages) {
    checked.push('The cluster recorded that it erased these messages, and why.');
    notChecked.push('Whether every archive, and NATS, has dropped them, and whether copies exist elsewhere.');
  } else if (proved.kind === 'erasure') {
    checked.push('The cluster recorded this erasure, with this reason.');
    either(
      proved.contentChecked,
      'The content is that of an erased file.',
      'Any copy of yours, since no content was given.',
    );
    notChecked.push(
      'Whether every member has overwritten its copies. An audit checks that each has recorded doing so.',
      'Whether copies exist elsewhere, in other content that shares chunks, or because the content was stored again.',
    );
  } else {
    const file = scopeOfFile(proved, receipt);
    checked.push(...file.checked);
    notChecked.push(...file.notChecked);
  }
  return { checked, notChecked };
}

/** Most parties count whole seconds, so their time is not shown as if it were exact. */
export function outsideWordOf({ existedBy, attestedBy }: Pick<Proved, 'existedBy' | 'attestedBy'>): string {
  return `${existedBy?.replace('.000Z', 'Z')}, on the word of ${attestedBy.join(' and ')}`;
}

function scopeOfFile(
  { path, folder, range, contentChecked, custody, vault, mode }: Proved & FileSubject,
  receipt: Receipt,
): Scope {
  const scope: Scope = { checked: [], notChecked: [] };
  if (vault !== undefined) {
    scope.checked.push(
      'The vault, the key, the version, the hash of the content and the lock belong together.',
    );
    const later =
      mode === 'compliance'
        ? 'By the rules, this retention cannot be ended before its time.'
        : 'It may have been changed or ended.';
    scope.notChecked.push(
      `What has become of the lock since it was set. ${later} An audit checks that no locked version was freed.`,
    );
    if (receipt.lock)
      scope.notChecked.push("The time at which the lock was changed. It is the operator's word.");
  }
  if (path !== null) {
    scope.checked.push("The folder's manifest was accepted, and lists this name with this hash and size.");
    scope.notChecked.push("Whether the file's own bytes were accepted. Only its name and hash were.");
  }
  if (folder) {
    scope.checked.push(
      "The upload is a folder's manifest, which fixes the name and hash of each file in it.",
    );
    scope.notChecked.push('The files in the folder. A receipt of REFERENCE/PATH is for one of them.');
  } else if (range) {
    scope.checked.push(`The content is bytes ${range.start} to ${range.end - 1} of the file.`);
    scope.notChecked.push('The rest of the file.');
  } else if (contentChecked) {
    scope.checked.push('The content is the whole file.');
  } else {
    const what = receipt.range ? 'The content, and the range that the receipt names,' : 'The content,';
    const size =
      path === null && vault === undefined
        ? " The size is the cluster's word, and for a folder would be that of its manifest."
        : '';
    scope.notChecked.push(`${what} since none was given.${size}`);
  }
  scope.notChecked.push(
    `Whether the cluster holds the file now. Acceptance stands for at least one copy on disk at that time.${custody ? " What it held later is one member's word." : ''}`,
  );
  return scope;
}

/** Why a reader should not take the file to be safe in the cluster. */
export function custodyWarningsOf({
  copies,
  replicas,
  readable,
  batchExpired,
}: Omit<CustodyReport, 'checkedAt'>): string[] {
  const expired = batchExpired
    ? ['The batch had expired, so the file may be evicted unless something else pays for it.']
    : [];
  if (!readable)
    return [
      'The cluster could not read the file: it was evicted or lost, or its members were down.',
      ...expired,
    ];
  return copies < replicas
    ? [`Only ${copies} of its ${replicas} replicas gave the file's root chunk.`, ...expired]
    : expired;
}

/** A statement in words, for terminals and pages. */
export function factsOf(statement: Statement): [string, string][] {
  const { acceptedAt, existedBy, log, index, signer, checkpoint, custody } = statement;
  const found =
    custody &&
    (custodyWarningsOf(custody).join(' ') ||
      `It could be read, and ${custody.copies} of ${custody.replicas} replicas gave its root chunk.`);
  return [
    ...subjectFactsOf(statement),
    [
      statement.kind === 'erasure'
        ? 'Erased'
        : statement.kind === 'file' && statement.path !== null
          ? 'Listed'
          : 'Accepted',
      `${acceptedAt}, on the operator's word`,
    ],
    ['Existed by', existedBy ? outsideWordOf(statement) : 'no outside party was checked'],
    ['Recorded', `in ${log}, index ${index}, by ${signer}`],
    [
      'Checkpoint',
      `${checkpoint.size} ledger entries, signed by ${checkpoint.witnesses.length} of ${checkpoint.members} members`,
    ],
    ['Content', contentFactOf(statement)],
    ...(found ? [['Storage', `As of ${custody.checkedAt}: ${found}`] as [string, string]] : []),
  ];
}

function subjectFactsOf(subject: Subject): [string, string][] {
  if (subject.kind === 'erasure') return erasureFactsOf(subject);
  if (subject.kind === 'message') {
    return [
      ['Stream', subject.streamId],
      ['Message', `position ${subject.position} of partition ${subject.partition}`],
      ['Publisher', showUserKey(parseUserKey(subject.publisherId))],
      ...encryptionFactsOf(subject),
    ];
  }
  const { reference, path, size, batchId } = subject;
  if (batchId === null || reference === null) return objectFactsOf(subject as FileSubject & ObjectFacts);
  if (size === null)
    return [
      ['Folder', reference],
      ['Batch', batchId],
    ];
  const bytes = `${size.toLocaleString('en')} bytes`;
  return path === null
    ? [
        ['File', reference],
        ['Size', bytes],
        ['Batch', batchId],
      ]
    : [
        ['Folder', reference],
        ['Name', path],
        ['Size', `${bytes} as listed; only the name and hash are proved to be accepted`],
        ['Batch', batchId],
      ];
}

function objectFactsOf({
  vault,
  key,
  versionId,
  reference,
  parts = [],
  size,
  retainUntil,
  mode,
  legalHold,
  lockedAt,
}: FileSubject & ObjectFacts): [string, string][] {
  return [
    ['Vault', vault],
    ['Key', key],
    ['Version', versionId],
    reference === null ? ['Parts', parts.length.toLocaleString('en')] : ['File', reference],
    ['Size', `${size?.toLocaleString('en')} bytes`],
    ['Retention', retainUntil ? `in ${mode} mode until ${retainUntil}` : 'none'],
    ['Legal hold', `${legalHold ? 'on' : 'off'}, as of ${lockedAt}`],
  ];
}

function encryptionFactsOf({ encryption, data }: MessageSubject): [string, string][] {
  if (!encryption) return [];
  const { groupKeyId, plaintext } = encryption;
  const shown =
    plaintext === null
      ? 'unknown without the group key'
      : data === undefined
        ? `${plaintext} (base64)`
        : oneLine(Buffer.from(plaintext, 'base64'));
  return [
    ['Group key id', groupKeyId],
    ['Plaintext', shown],
  ];
}

function erasureFactsOf({ vault, key, reason, erased, messages }: ErasureSubject): [string, string][] {
  if (messages)
    return [
      ['Stream', messages.streamId],
      ['Erased messages', positionsIn(messages)],
      ['Reason', messages.byAge ? "they had reached the stream's retention" : reason],
    ];
  const named: [string, string][] =
    vault === null || key === null
      ? []
      : [
          ['Vault', vault],
          ['Key', key],
        ];
  const files = erased.map(({ versionId, references, size }): [string, string] => [
    'Erased file',
    [
      versionId && `version ${versionId}`,
      references.length === 1 ? references[0] : 'in parts',
      size !== null && `${size.toLocaleString('en')} bytes`,
    ]
      .filter(Boolean)
      .join(', '),
  ]);
  return [...named, ...files, ['Reason', reason]];
}

function contentFactOf(statement: Statement): string {
  if (!statement.contentChecked) return 'not given, so not checked';
  if (statement.kind !== 'file' || !statement.range) return 'matches';
  return `only bytes ${statement.range.start} to ${statement.range.end - 1} were checked, and they match`;
}
