import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../base/refusal.ts';
import { factsOf, type Statement } from '../../proofs/statement.ts';
import { Card, DropZone, Empty, Facts, Notice, Text } from '../elements.tsx';
import { verifyHere } from '../receipts.ts';

const ZONES = {
  receipt: ['Receipt', 'Drop it here, or choose it'],
  content: ['Content', 'Optional: the file that it is for'],
  policy: ['Witness policy', 'Optional: the witnesses that you trust'],
  timestampCa: ['Time-stamp CA', 'Optional: the certificate that you trust'],
  since: ['Earlier checkpoint', 'Optional: one that you have kept'],
} as const;

type Files = Partial<Record<keyof typeof ZONES, File | null>>;

/** `clusterGenesis` is the word of the node that serves the page, if one does. */
export function Verify({ clusterGenesis = '' }: { clusterGenesis?: string }): VNode {
  const [typed, setTyped] = useState<string | null>(null);
  const [reference, setReference] = useState('');
  const [files, setFiles] = useState<Files>({});
  const [outcome, setOutcome] = useState<Statement | string | null>(null);
  const genesis = typed ?? clusterGenesis;
  const isComplete = Boolean(files.receipt) && genesis.trim() !== '';

  useEffect(() => {
    let isCurrent = true;
    setOutcome(null);
    if (files.receipt && isComplete)
      void verifyHere(files.receipt, genesis, { ...files, reference })
        .catch(messageOf)
        .then((result) => isCurrent && setOutcome(result));
    return () => {
      isCurrent = false;
    };
  }, [files, genesis, reference, isComplete]);

  return (
    <>
      <Card title="Check a receipt" aside="In this browser. Nothing is sent">
        <div class="zones">
          {Object.entries(ZONES).map(([name, [label, hint]]) => (
            <DropZone
              key={name}
              label={label}
              hint={files[name as keyof Files]?.name ?? hint}
              onFiles={([file]) => setFiles((before) => ({ ...before, [name]: file ?? null }))}
            />
          ))}
        </div>
        <label class="field">
          Genesis hash
          <input
            class="hex"
            value={genesis}
            spellcheck={false}
            onInput={({ currentTarget }) => setTyped(currentTarget.value)}
          />
          <small>
            {clusterGenesis
              ? "It starts as this node's own word. To trust nobody, enter"
              : 'It names the cluster. Enter'}{' '}
            the one that you have on record.
          </small>
        </label>
        <label class="field">
          Whole reference
          <input
            class="hex"
            value={reference}
            spellcheck={false}
            onInput={({ currentTarget }) => setReference(currentTarget.value)}
          />
          <small>Only for an encrypted upload: the 128 digits that hold its key.</small>
        </label>
      </Card>
      <Card title="Result">
        {outcome === null ? (
          <Empty>
            {isComplete
              ? 'Checking…'
              : 'Choose a receipt and give the genesis hash, and the verdict appears here.'}
          </Empty>
        ) : typeof outcome === 'string' ? (
          <Notice tone="bad">
            <b>The receipt does not hold.</b> <Text>{outcome}</Text>
          </Notice>
        ) : (
          <>
            <Notice tone="good">
              <b>The receipt holds.</b>
            </Notice>
            <Facts facts={factsOf(outcome)} />
            <Sentences title="Checked" items={outcome.checked} />
            <Sentences title="Not checked" items={outcome.notChecked} />
          </>
        )}
      </Card>
    </>
  );
}

function Sentences({ title, items }: { title: string; items: string[] }): VNode {
  return (
    <div class="sentences">
      <h3>{title}</h3>
      <ul>
        {items.map((item) => (
          <li key={item}>
            <Text>{item}</Text>
          </li>
        ))}
      </ul>
    </div>
  );
}
