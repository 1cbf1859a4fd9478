import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { messageOf } from '../../base/refusal.ts';
import { factsOf } from '../../proofs/statement.ts';
import { Badge, Card, DropZone, Facts, Meter, Notice, Text } from '../elements.tsx';
import { type Stored, uploadAndProve } from '../uploading.ts';

type Job = {
  id: number;
  name: string;
  step: string;
  fraction?: number | undefined;
  stored?: Stored;
  failure?: string;
};
export type Uploads = { jobs: Job[]; add(files: File[], genesis: string): void };

/** Kept above the views, so that uploads go on while another one is shown. One runs at a time. */
export function useUploads(): Uploads {
  const [jobs, setJobs] = useState<Job[]>([]);
  const queue = useRef({ count: 0, last: Promise.resolve() }).current;
  function start(file: File, genesis: string): void {
    const id = queue.count++;
    const update = (change: Partial<Job>): void =>
      setJobs((all) => all.map((job) => (job.id === id ? { ...job, ...change } : job)));
    setJobs((all) => [{ id, name: file.name, step: 'Waiting' }, ...all]);
    queue.last = queue.last
      .then(() => uploadAndProve(file, genesis, (step, fraction) => update({ step, fraction })))
      .then(
        (stored) => update({ stored }),
        (error) => update({ failure: messageOf(error) }),
      );
  }
  return {
    jobs,
    add(files, genesis) {
      for (const file of files) start(file, genesis);
    },
  };
}

function JobCard({ job: { name, step, fraction, stored, failure } }: { job: Job }): VNode {
  return (
    <section class="card job">
      <header>
        <h2>
          <Text>{name}</Text>
        </h2>
        <div class="aside" role="status">
          {stored ? (
            <Badge tone="good">Stored and verified</Badge>
          ) : failure ? (
            <Badge tone="bad">Failed</Badge>
          ) : (
            `${step}…`
          )}
        </div>
      </header>
      {failure && (
        <Notice tone="bad">
          <Text>{failure}</Text>
        </Notice>
      )}
      {!stored && !failure && (
        <Meter value={fraction ?? (step.startsWith('Stored') ? 1 : 0)} label="Progress" />
      )}
      {stored && (
        <>
          <Facts facts={[...factsOf(stored.statement), ['Paid until', stored.paidUntil]]} />
          <a class="button primary" href={stored.receiptUrl} download={`${name}.receipt.json`}>
            Save the receipt
          </a>
        </>
      )}
    </section>
  );
}

export function Upload({ uploads, genesis }: { uploads: Uploads; genesis: string }): VNode {
  return (
    <>
      <Card title="Upload" aside="Each file gets a receipt that anyone can check">
        <DropZone
          label="Drop files here, or choose some"
          hint="Each is paid for at least a year. If no batch lasts that long, one is topped up or bought."
          multiple
          onFiles={(files) => uploads.add(files, genesis)}
        />
      </Card>
      {uploads.jobs.map((job) => (
        <JobCard key={job.id} job={job} />
      ))}
    </>
  );
}
