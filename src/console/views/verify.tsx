import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../base/refusal.ts';
import { factsOf, type Statement } from '../../proofs/receipt.ts';
import { Card, DropZone, Empty, Facts, Notice, Text } from '../elements.tsx';
import { verifyHere } from '../receipts.ts';

export function Verify({ clusterGenesis }: { clusterGenesis: string }): VNode {
  const [typed, setTyped] = useState<string | null>(null);
  const [receipt, setReceipt] = useState<File | null>(null);
  const [content, setContent] = useState<File | null>(null);
  const [outcome, setOutcome] = useState<Statement | string | null>(null);
  const genesis = typed ?? clusterGenesis;

  useEffect(() => {
    let isCurrent = true;
    setOutcome(null);
    if (receipt)
      void verifyHere(receipt, genesis, content)
        .catch(messageOf)
        .then((result) => isCurrent && setOutcome(result));
    return () => {
      isCurrent = false;
    };
  }, [receipt, content, genesis]);

  return (
    <>
      <Card title="Check a receipt" aside="In this browser. Nothing is sent">
        <div class="pair">
          <DropZone
            label="Receipt"
            hint={receipt?.name ?? 'Drop it here, or choose it'}
            onFiles={([file]) => setReceipt(file ?? null)}
          />
          <DropZone
            label="Content"
            hint={content?.name ?? 'Optional: the file that it is for'}
            onFiles={([file]) => setContent(file ?? null)}
          />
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
            It starts as this node's own word. To trust nobody, enter the one that you have on record.
          </small>
        </label>
      </Card>
      <Card title="Result">
        {outcome === null ? (
          <Empty>{receipt ? 'Checking…' : 'Choose a receipt, and its verdict appears here.'}</Empty>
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
          </>
        )}
      </Card>
    </>
  );
}
