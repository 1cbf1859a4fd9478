import { printable } from '../base/refusal.ts';
import { LEDGER } from '../log/names.ts';
import { describeStake } from '../rules/ledger/incentives/reports.ts';
import type { AuditReport } from './report.ts';

const STYLE = `
:root{color-scheme:light dark;--line:#8884;--good:#1a7f4b;--bad:#c0392b}
body{font:16px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem}
h1{color:var(--good);margin-bottom:0}h1.failed{color:var(--bad)}h2{margin-top:2rem;font-size:1.15rem}
table{border-collapse:collapse;width:100%}th,td{text-align:left;vertical-align:top;padding:.4rem .8rem .4rem 0;border-bottom:1px solid var(--line)}
td{overflow-wrap:anywhere}th{white-space:nowrap}td.number{font-variant-numeric:tabular-nums;white-space:nowrap}code{font-size:.85em}`;

function escaped(text: string): string {
  return printable(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

function cell(value: string | number): string {
  if (typeof value === 'number') return `<td class="number">${value.toLocaleString('en')}</td>`;
  return `<td>${escaped(value).replace(/(0x)?[0-9a-f]{40,}/g, '<code>$&</code>')}</td>`;
}

function section(title: string, heads: string[], rows: (string | number)[][]): string {
  if (rows.length === 0) return '';
  const body = rows.map((row) => `<tr>${row.map(cell).join('')}</tr>`).join('\n');
  return `<h2>${title}</h2>\n<table><tr>${heads.map((head) => `<th>${head}</th>`).join('')}</tr>\n${body}</table>`;
}

function list(title: string, items: string[]): string {
  return `<h2>${title}</h2>\n<ul>${items.map((item) => `<li>${escaped(item)}</li>`).join('\n')}</ul>`;
}

/** The report's figures, in words. The terminal shows the same. */
export function figuresOf({
  genesis,
  stateRoot,
  asOf,
  existedBy,
  attested,
  messages,
  messagesErased,
  entriesAhead,
  replication,
  chunksHashed,
  game,
}: AuditReport): [string, string][] {
  const count = (value: number): string => value.toLocaleString('en');
  return [
    ['Genesis', genesis ?? 'none'],
    ['State root', stateRoot ?? 'none'],
    ['As of', asOf],
    [
      'Existed by',
      existedBy
        ? `${existedBy}, for ${count(Number(attested))} ledger entries`
        : 'no outside party was checked',
    ],
    [
      'Times',
      entriesAhead === 0
        ? "none is ahead of the NATS server's clock"
        : `${count(entriesAhead)} entries were ahead of the NATS server's clock, which does not confirm them`,
    ],
    [
      'Messages',
      `${count(messages - messagesErased)} verified${messagesErased > 0 ? `, ${count(messagesErased)} erased` : ''}`,
    ],
    [
      'Paid chunks',
      replication
        ? `${count(replication.chunks)}, of which ${count(replication.short)} lack a copy`
        : 'not counted',
    ],
    ['Chunk bytes', chunksHashed === null ? 'not read' : `${count(chunksHashed)} copies hashed`],
    ...(game?.stakes ?? []).map((stake): [string, string] => ['Stake', describeStake(stake)]),
  ];
}

/** One page with no script and no outside assets. */
export function htmlReportOf(report: AuditReport): string {
  const { ok, entries, findings, nodes, logs } = report;
  const title = ok ? 'Audit passed' : 'Audit failed';
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Skep: ${title}</title><style>${STYLE}</style></head><body>
<h1 class="${ok ? 'passed' : 'failed'}">${title}</h1>
<p>Entries replayed from genesis: ${entries.toLocaleString('en')}. Findings: ${findings.length}.</p>
${section(
  'Findings',
  ['Log', 'Index', 'Signer', 'Problem'],
  findings.map(({ log, index, signer, problem }) => [log, index, signer ?? '', problem]),
)}
<h2>Figures</h2>
<table>${figuresOf(report)
    .map(([name, value]) => `<tr><th>${name}</th>${cell(value)}</tr>`)
    .join('\n')}</table>
${list('Checked', report.checked)}
${list('Not checked', report.notChecked)}
${section(
  'Nodes',
  ['Overlay', 'Chunks', 'gcSize', 'indexDigest', 'Its own state'],
  nodes.map(({ overlay, chunks, gcSize, indexDigest, compared }) => [
    overlay,
    chunks,
    gcSize,
    indexDigest,
    compared ? 'compared' : 'not given',
  ]),
)}
${section(
  'Logs',
  ['Name', 'Entries', 'Anchored', 'Merkle root'],
  logs.map(({ name, entries: size, anchored, root }) => [
    name,
    size,
    name === LEDGER ? '' : anchored,
    root ?? 'broken',
  ]),
)}
</body></html>
`;
}
