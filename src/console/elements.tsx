import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { printable } from '../base/refusal.ts';
import type { Polled } from './api.ts';

export type Tone = 'good' | 'warn' | 'bad' | 'plain';
type Parent = { children: ComponentChildren };

export function Card({
  title,
  aside,
  children,
}: Parent & { title: string; aside?: ComponentChildren }): VNode {
  return (
    <section class="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {aside && <div class="aside">{aside}</div>}
      </header>
      {children}
    </section>
  );
}

export function Badge({ tone, children }: Parent & { tone: Tone }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Notice({ tone, children }: Parent & { tone: Tone }): VNode {
  return (
    <p class={`notice ${tone}`} role={tone === 'bad' ? 'alert' : 'status'}>
      {children}
    </p>
  );
}

export function Empty({ children }: Parent): VNode {
  return <p class="empty">{children}</p>;
}

/** A user's text, which can neither turn its neighbours round nor hide a control character. */
export function Text({ children }: { children: string }): VNode {
  return <bdi>{printable(children)}</bdi>;
}

export function Hash({ children }: { children: string }): VNode {
  return <code title={children}>{children.slice(0, 12)}</code>;
}

export function Meter({
  value,
  label,
  tone = 'plain',
}: {
  value: number;
  label: string;
  tone?: Tone;
}): VNode {
  return <progress class={tone} value={value} max={1} aria-label={label} />;
}

/** On a narrow screen each row becomes a block, and each cell shows its heading. */
export function Table({
  heads,
  rows,
}: {
  heads: string[];
  rows: { key: string; cells: ComponentChildren[] }[];
}): VNode {
  return (
    <table>
      <thead>
        <tr>
          {heads.map((head) => (
            <th key={head} scope="col">
              {head}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map(({ key, cells }) => (
          <tr key={key}>
            {heads.map((head, column) => (
              <td key={head} data-head={head}>
                <div>{cells[column]}</div>
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

export function Facts({ facts }: { facts: [string, string][] }): VNode {
  return (
    <dl class="facts">
      {facts.map(([name, value]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd class={/^(0x)?[0-9a-f]{40,}$/.test(value) ? 'hex' : ''}>
            <Text>{value}</Text>
          </dd>
        </div>
      ))}
    </dl>
  );
}

export function Loaded<T>({ from, children }: { from: Polled<T>; children(data: T): VNode }): VNode {
  if (from.data) return children(from.data);
  return <Empty>{from.failure ? `Nothing to show. ${from.failure.message}` : 'Loading…'}</Empty>;
}

type DropProps = { label: string; hint: string; multiple?: boolean; onFiles(files: File[]): void };

/** A real file input covers it, so dropping, clicking and the keyboard all work. */
export function DropZone({ label, hint, multiple, onFiles }: DropProps): VNode {
  const [isOver, setOver] = useState(false);
  return (
    <label class={`drop ${isOver ? 'over' : ''}`}>
      <strong>{label}</strong>
      <span>
        <Text>{hint}</Text>
      </span>
      <input
        type="file"
        multiple={multiple}
        onDragEnter={() => setOver(true)}
        onDragLeave={() => setOver(false)}
        onDragOver={(event) => event.preventDefault()}
        onDrop={(event) => {
          event.preventDefault();
          setOver(false);
          onFiles([...(event.dataTransfer?.files ?? [])]);
        }}
        onChange={({ currentTarget }) => {
          onFiles([...(currentTarget.files ?? [])]);
          currentTarget.value = '';
        }}
      />
    </label>
  );
}
